// Package faults tests sheaf as a whole on machines that fail: bad writes,
// kills, power cuts, full disks, races and other users. `go test` runs a sample
// of the trials; `make faults` runs them all.
package faults
