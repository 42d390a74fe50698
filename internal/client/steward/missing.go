package steward

import (
	"bytes"
	"slices"
	"time"

	"github.com/memx/memx/internal/protocol/message"
	"github.com/memx/memx/internal/protocol/wire"
)

const (
	// witnesses is how many servers are asked whom they have heard. One may have just started.
	witnesses = 3
	// missedFor is how long a server that no volume needs is listed as missing.
	missedFor = time.Hour
)

// MissingServer is a server that should answer, and does not.
type MissingServer struct {
	MAC wire.MAC
	// Name and Silence are zero unless a server that answers has heard it.
	Name    string
	Silence time.Duration
	// Volumes counts those that have a column or a copy of their map there.
	Volumes int
}

func silence(p *message.Peer) time.Duration { return time.Duration(p.SilentMillis) * time.Millisecond }

// listPeers returns the servers that one server has heard.
func (c *Steward) listPeers(s *server) (all []message.Peer, err error) {
	for after := (wire.MAC{}); len(all) < maxServers; after = all[len(all)-1].MAC {
		body, err := c.call(s, newRequest(wire.OpPeers, after).until(c.now+patience))
		peers := message.All[message.Peer](body)
		if len(peers) == 0 || bytes.Compare(peers[0].MAC[:], after[:]) <= 0 {
			return all, err
		}
		all = append(all, peers...)
	}
	return all, nil
}

// gatherPeers returns the latest that any of a few servers has heard of each other one.
func (c *Steward) gatherPeers(servers []*server) (latest []message.Peer) {
	able := slices.DeleteFunc(slices.Clone(servers), func(s *server) bool { return !s.has(message.FeatureHealth) })
	together(&c.scheduler, able[:min(len(able), witnesses)], func(s *server) {
		peers, _ := c.listPeers(s) // the others may know
		for _, heard := range peers {
			if known := findPeer(latest, heard.MAC); known == nil {
				latest = append(latest, heard)
			} else if heard.SilentMillis < known.SilentMillis {
				*known = heard
			}
		}
	})
	return latest
}

func findPeer(peers []message.Peer, mac wire.MAC) *message.Peer {
	if i := slices.IndexFunc(peers, func(p message.Peer) bool { return p.MAC == mac }); i >= 0 {
		return &peers[i]
	}
	return nil
}

// missing lists the servers that a volume needs, and those that have lately gone without a drain.
func (f *findings) missing() (missing []MissingServer) {
	add := func(mac wire.MAC) *MissingServer {
		if i := slices.IndexFunc(missing, func(m MissingServer) bool { return m.MAC == mac }); i >= 0 {
			return &missing[i]
		}
		entry := MissingServer{MAC: mac}
		if p := findPeer(f.peers, mac); p != nil {
			entry.Name, entry.Silence = p.Name.String(), silence(p)
		}
		missing = append(missing, entry)
		return &missing[len(missing)-1]
	}
	for _, i := range f.inspections {
		for _, mac := range i.absentAddresses() {
			if !f.answers(mac) {
				add(mac).Volumes++
			}
		}
	}
	for _, p := range f.peers {
		// A server that is back under another address has kept its name.
		back := slices.ContainsFunc(f.answered, func(s *server) bool { return s.mac == p.MAC || s.info.Name == p.Name })
		if !back && !p.Draining && silence(&p) < missedFor {
			add(p.MAC)
		}
	}
	return missing
}

// absentAddresses returns where the absent members were last; or without the map, where its holders were.
func (i *inspection) absentAddresses() (addresses []wire.MAC) {
	for _, member := range i.absent {
		addresses = append(addresses, member.MAC)
	}
	for _, each := range i.parts {
		if !i.hasMap() && each.details != nil {
			addresses = append(addresses, each.details.Health.HolderAddresses()...)
		}
	}
	slices.SortFunc(addresses, func(a, b wire.MAC) int { return bytes.Compare(a[:], b[:]) })
	return slices.Compact(addresses)
}
