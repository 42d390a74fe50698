package steward

import (
	"time"

	"github.com/memx/memx/internal/client/lane"
	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// While a server is slow to answer, all are pinged in rounds. A round counts against a
// server only if some server answered in it. So a client that is paused or cut off, and
// hears nobody, condemns nobody. A slow server is also probed, which its kernel answers
// however busy its host is.

const (
	roundInterval = 10 * time.Millisecond
	// leastRounds is enough that 5% loss each way never adds up to it, and few enough
	// that a write waits for a dead server for under a quarter of a second.
	leastRounds = 13
	// mostRounds is also how long a server whose kernel answers may leave a ping unanswered.
	// Writes that need its process wait meanwhile, and the lease must outlast that.
	mostRounds = 300
	// delayHalfLife is how soon a server's long delay is half forgotten.
	delayHalfLife = 5 * time.Second
)

// liveness measures how long a member takes to show that it is alive, in rounds.
type liveness struct {
	misses  int           // since it last answered anything
	stalls  int           // since it last answered a ping
	askedAt time.Duration // when the last request that it answered was sent
	probing bool

	// peak is the most rounds that it has missed lately, and yet answered.
	peak   int
	peakAt time.Duration
}

func (l *liveness) recentPeak(now time.Duration) int {
	return l.peak >> min((now-l.peakAt)/delayHalfLife, 16)
}

// allowance returns the rounds after which the member is away.
func (l *liveness) allowance(now time.Duration) int {
	return min(max(2*l.recentPeak(now), leastRounds), mostRounds)
}

// extraTime is how much longer than others the member is waited for.
func (l *liveness) extraTime(now time.Duration) time.Duration {
	return time.Duration(l.allowance(now)-leastRounds) * roundInterval
}

// answered takes in a reply. Misses stop counting at the verdict, so one outage at most doubles the allowance.
func (l *liveness) answered(now, sentAt time.Duration) {
	if peak := l.recentPeak(now); 2*l.misses > peak { // a delay that comes near the peak keeps it fresh
		l.peak, l.peakAt = max(peak, l.misses), now
	}
	l.misses, l.askedAt = 0, max(l.askedAt, sentAt)
}

// miss counts a round, and reports whether the member is now away.
func (l *liveness) miss(now time.Duration, answeredProbe bool) (away bool) {
	l.stalls++
	if !answeredProbe {
		l.misses++
	}
	return l.misses >= l.allowance(now) || l.stalls >= mostRounds
}

// reset is for a new session. A server that has restarted was not slow.
func (l *liveness) reset() { l.misses, l.stalls = 0, 0 }

func (v *Volume) runRound(padded bool) {
	before := make([]time.Duration, len(v.members))
	for i, m := range v.members {
		before[i] = m.liveness.askedAt
		if padded && m.up() {
			m.server.quiet = true
		}
		if v.awaitsPing(m) && !m.liveness.probing && m.server.has(message.FeatureProbe) {
			m.liveness.probing = true
			v.spawn(func() { v.probeKernel(m) })
		}
	}
	v.round++
	v.sleep(roundInterval)
	var witnessed time.Duration // the latest request that was answered during the round
	for i, askedAt := range before {
		if m := v.members[i]; m.liveness.askedAt != askedAt {
			witnessed = max(witnessed, m.liveness.askedAt)
		}
	}
	for i, askedAt := range before {
		m := v.members[i]
		if v.awaitsPing(m) && witnessed >= m.ping.sentAt && m.liveness.miss(v.now, m.liveness.askedAt != askedAt) {
			m.ping.MaxInterval = 0
			v.setState(m, lane.Away)
		}
	}
}

// awaitsPing reports whether a round can count against a member.
func (v *Volume) awaitsPing(m *member) bool { return m.up() && m.ping != nil && !v.isBystander(m) }

// probeKernel sends one probe, which is as large as a frame of the session can be.
func (v *Volume) probeKernel(m *member) {
	defer func() { m.liveness.probing = false }()
	if !m.joined() {
		return
	}
	sentAt, ping := v.now, m.ping
	r := &request{Call: wire.Call{Op: wire.OpProbe, PadTo: m.session.MTU, MaxInterval: roundInterval}}
	r.giveUp = func() bool { return m.ping != ping || !m.up() }
	if _, err := v.send(m, r); err == nil {
		m.liveness.answered(v.now, sentAt)
	}
}
