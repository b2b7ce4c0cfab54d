//go:build !amd64 && !arm64

package cm

func (m *softmax) predict()           { m.predictPortable() }
func (m *softmax) learn(value uint32) { m.learnPortable(value) }

func prefetch(*uint32) {}
