package serve

import (
	"github.com/memx/memx/internal/protocol/message"
)

// healthState is what a server knows of a volume's redundancy.
type healthState struct {
	reported message.Health
}

// noteHealth takes in a ping's report.
func (e *Engine) noteHealth(v *volume, health message.Health) { v.health.reported = health }
