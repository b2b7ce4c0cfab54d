package pool

import "os"

// OSFile gives the open object to a reflink, sparing a second open by its Path.
func (f *objectFile) OSFile() *os.File { return f.file }
