#!/bin/sh
# Builds the release that memx stays compatible with, from the git history, and prints
# the directory that has its sources and its binary, `memx`. The result is cached.
set -eu
cd "$(dirname "$0")/.."

commit=20f06e861d3647ff8af11a9500e2152d0043ba8f
cache=${XDG_CACHE_HOME:-$HOME/.cache}/memx
release=$cache/release-$commit

mkdir -p "$cache"
exec 9>"$release.lock"
flock 9
if [ ! -x "$release/memx" ]; then
	if ! git cat-file -e "$commit^{commit}"; then
		echo "the compatibility tests need commit $commit: run them in a git clone, after \`git fetch --unshallow\` if it is shallow" >&2
		exit 1
	fi
	rm -rf "$release"
	mkdir "$release"
	git archive "$commit" | tar -x -C "$release"
	# The binary gets its name last, so that an interrupted build is not taken for a whole one.
	CGO_ENABLED=0 go build -C "$release" -trimpath -buildvcs=false -o memx.part ./cmd/memx
	mv "$release/memx.part" "$release/memx"
fi
echo "$release"
