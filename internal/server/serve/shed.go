package serve

import (
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

// A server cannot move a column: only a volume's writer can. So it announces how
// many lots it wants to keep, and the writers take the other columns away.

const (
	// These are sixteenths of the room for new data. The gaps between them keep a
	// column from going back and forth. Shedding starts before the server is full,
	// since overwriting a shared page takes memory though no column is added.
	shedFrom     = 15
	welcomeUntil = message.WelcomeLoad / 16
	shedTo       = 13
	keepAllBelow = 12

	reviewInterval = 100 * time.Millisecond
	// After stuckTime in which no column left, a pressed server offers more of them.
	stuckTime = 2 * time.Second
	// The weight follows a capacity that has been far from it for weightDelay, since
	// each change moves columns.
	weightDelay = time.Minute
)

type shedState struct {
	keep         uint16
	draining     bool
	needsRelief  bool
	columnsByLot [message.Lots]int64
	reviewAt     time.Duration
	announced    message.Share

	// The columns are reckoned to take pages in this proportion. It is not measured
	// again while they leave, since a shared page is freed only by the last to go.
	baseColumns, basePages int64
	leftAt                 time.Duration

	// promisedPages is the room for columns that were welcomed in this review interval and the last.
	promisedPages [2]int64

	weightBytes  int64
	weightFitsAt time.Duration
}

func (e *Engine) lot(group uint32) uint16 { return message.Lot(&e.name, group) }

// reviewShare decides which lots to keep, and announces a change at once.
func (e *Engine) reviewShare() {
	s := &e.shed
	if e.now < s.reviewAt {
		return
	}
	if s.promisedPages = [2]int64{0, s.promisedPages[0]}; e.now > s.reviewAt+reviewInterval {
		s.promisedPages[1] = 0
	}
	s.reviewAt = e.now + reviewInterval
	e.countColumns(0)
	e.reviewWeight()
	switch used, admit := e.usedPages(), e.lastingPages(); {
	case s.draining || admit <= 0:
		s.keep = 0
	case used*16 >= admit*shedFrom:
		s.keep = min(s.keep, e.lotsThatFit(used, admit*shedTo/16))
	case used*16 < admit*keepAllBelow:
		s.keep = message.Lots
	}
	if share := e.share(); share != s.announced {
		s.announced, e.announceAt = share, e.now
	}
}

// lastingPages is the room for new data that the host is not about to take back.
func (e *Engine) lastingPages() int64 { return e.admitPages() - e.capacity.RecallBytes/wire.PageBytes }

func (e *Engine) pressure() message.Pressure {
	switch over := e.usedPages()*wire.PageBytes+e.indexBytes() > e.capacity.Bytes-e.capacity.RecallBytes; {
	case over && e.capacity.Critical:
		return message.PressureCritical
	case over || e.shed.draining:
		return message.PressureHigh
	}
	return message.PressureNone
}

func (e *Engine) share() message.Share {
	info := e.describeMemory()
	return info.Share()
}

func (e *Engine) reviewWeight() {
	s := &e.shed
	if 3*e.capacity.Bytes > 2*s.weightBytes && 2*e.capacity.Bytes < 3*s.weightBytes {
		s.weightFitsAt = e.now
	} else if s.weightBytes == 0 || e.now-s.weightFitsAt >= weightDelay {
		s.weightBytes, s.weightFitsAt = max(e.capacity.Bytes, 1), e.now
	}
}

// lotsThatFit returns how many lots would take about targetPages.
func (e *Engine) lotsThatFit(usedPages, targetPages int64) (lots uint16) {
	s := &e.shed
	var wanted int64
	for _, columns := range s.columnsByLot[:s.keep] {
		wanted += columns
	}
	if wanted == e.columns || usedPages > s.basePages {
		s.baseColumns, s.basePages, s.leftAt = e.columns, usedPages, e.now
	} else if e.now-s.leftAt >= stuckTime && e.pressure() != message.PressureNone {
		s.baseColumns, s.basePages, s.leftAt = wanted, usedPages, e.now
	}
	for room := s.baseColumns * targetPages / s.basePages; lots < message.Lots; lots++ {
		if room -= s.columnsByLot[lots]; room < 0 {
			break
		}
	}
	return lots
}

// welcomes reports whether a column that could stay where it is may come here.
func (e *Engine) welcomes(group uint32) bool {
	s := &e.shed
	pages := e.usedPages() + s.promisedPages[0] + s.promisedPages[1] + wire.Rows
	if e.lot(group) >= s.keep || pages*16 > e.lastingPages()*welcomeUntil {
		return false
	}
	s.promisedPages[0] += wire.Rows
	return true
}

// unwanted counts a volume's columns that the server wants gone.
func (e *Engine) unwanted(v *volume) (columns uint32) {
	if e.shed.keep == message.Lots {
		return 0
	}
	for _, group := range v.groups {
		if e.shed.keep == 0 || e.lot(group) >= e.shed.keep {
			columns++
		}
	}
	return columns
}

// empty reports whether a drain has nothing left to move.
func (e *Engine) empty() bool {
	for _, v := range e.volumes {
		if v.needed() {
			return false
		}
	}
	return true
}

func (e *Engine) noteDetached() {
	e.shed.needsRelief = false
	for _, v := range e.volumes {
		e.shed.needsRelief = e.shed.needsRelief || v.unattended && !e.shed.draining && e.unwanted(v) > 0
	}
}

func (e *Engine) drain(request message.Drain) wire.Status {
	s := &e.shed
	if s.draining == request.On {
		return wire.StatusOK
	}
	if s.draining, s.keep, s.reviewAt = request.On, message.Lots, 0; request.On {
		e.config.Logger.Info("draining")
	} else {
		e.config.Logger.Info("no longer draining")
	}
	for _, v := range e.volumes {
		v.stranded = false
	}
	e.reviewShare()
	return wire.StatusOK
}
