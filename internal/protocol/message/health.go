package message

const healthFeatures = 0

type healthPayload interface{ Health }

// Health is how a volume's writer sees it.
type Health struct{}
