package ostreetar

import (
	"bytes"
	"io"
)

// A writer writes entries of one tar to another.
type writer struct {
	from *stream
	out  io.Writer
	done int64
	// metadata sees each entry that names a commit, dirtree or dirmeta object, and
	// reports whether it has written it.
	metadata func(e *entry, name label) (bool, error)
	// directory, if not nil, replaces the path of each entry that [entry.directory] accepts.
	directory func() (string, error)
	// moved, if not nil, is told where each body goes but those of xattrs.
	moved func(from, to int64)
}

func (w *writer) Write(p []byte) (int, error) {
	n, err := w.out.Write(p)
	w.done += int64(n)
	return n, err
}

func isMetadata(kind string) bool { return kind == "commit" || kind == "dirtree" || kind == "dirmeta" }

func (w *writer) entry(e *entry) error {
	name, kind := objectAt(e.name)
	if isMetadata(kind) {
		if written, err := w.metadata(e, name); written || err != nil {
			return err
		}
	}
	if before, _, after, ok := e.directory(); ok && w.directory != nil {
		path, err := w.directory()
		if err != nil {
			return err
		}
		field := nameField.of(e.head)
		clear(field[copy(field, before+path+after):])
		seal(e.head)
	}
	if _, err := w.Write(e.head); err != nil {
		return err
	}
	if w.moved != nil && e.size > 0 && kind != "file-xattrs-link" {
		w.moved(e.body, w.done)
	}
	return w.from.copy(w, e.body, padded(e.size))
}

// group writes a group under another label. If a link follows the object, the
// two exchange their bodies, so doing this twice changes nothing.
func (w *writer) group(g group, from, to label) error {
	entries, err := w.from.members(g.start)
	if err != nil {
		return err
	}
	first := entries[:2]
	if file, link := entries[1], entries[2]; link.linksTo(from) {
		first = entries[:]
		size := bytes.Clone(sizeField.of(file.header()))
		copy(sizeField.of(file.header()), sizeField.of(link.header()))
		copy(sizeField.of(link.header()), size)
	}
	rest := first[len(first)-1].end()
	if len(first) == 3 {
		file, link := first[1], first[2]
		file.body, file.size, link.body, link.size = link.body, link.size, file.body, file.size
	}
	write := func(e *entry) error {
		e.relabel(from, to)
		return w.entry(e)
	}
	for _, e := range first {
		if err := write(e); err != nil {
			return err
		}
	}
	_, err = w.from.each(rest, g.end, write)
	return err
}

// all writes the entries in the order of the outline's groups, and what follows them.
func (w *writer) all(o outline, labels func(group) (from, to label)) error {
	if _, err := w.from.each(o.start, o.prefixEnd(), w.entry); err != nil {
		return err
	}
	for _, g := range o.groups {
		from, to := labels(g)
		if err := w.group(g, from, to); err != nil {
			return err
		}
	}
	return w.from.copy(w, o.end, w.from.Size()-o.end)
}
