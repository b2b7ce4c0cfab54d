package tree

import "fmt"

// Stack merges layers one at a time, for those who need the states in between.
type Stack struct{ merger merger }

// NewStack returns a stack with no layers.
func NewStack() *Stack { return &Stack{merger{tree: &Tree{Root: NewDir()}}} }

// Push applies one more layer, as Merge does.
func (s *Stack) Push(layer Layer) error {
	if err := s.merger.apply(layer); err != nil {
		return fmt.Errorf("layer %s: %w", layer.Name, err)
	}
	return nil
}

// Tree returns the filesystem so far. The next Push changes its directories.
func (s *Stack) Tree() *Tree { return s.merger.tree }
