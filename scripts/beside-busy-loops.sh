#!/bin/sh
# Runs a command beside eight busy loops. Each loop ends with the command, with this
# script however that ends, or after the given time.
set -eu
limit=$1
shift

loops=
trap 'kill $loops 2>/dev/null || true; wait' EXIT
trap 'exit 1' HUP INT TERM
for _ in 1 2 3 4 5 6 7 8; do
	# The inner shell gets this one's process id as $0.
	timeout "$limit" sh -c 'while kill -0 "$0" 2>/dev/null; do :; done' $$ &
	loops="$loops $!"
done
"$@"
