// Command bench measures sheaf beside its peers on real images, and compares
// each ratio with its target. Run it as root, on an idle machine:
//
//	make bench [SUITES="store delta"]
//
// It prints a table for each suite. With -docs it also puts them into
// benchmarks.md in that directory, and draws the charts there.
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
)

// order lists the suites as they run and appear. Later ones may use what
// earlier ones measured, but each must work alone.
var order = []string{
	"store", "delta", "patch13", "patch12", "add", "major", "bootc13", "arm64", "browser", "small", "prefer",
	"parse", "mirror", "fleet", "views", "ostree", "vm", "scale",
}

func main() {
	log.SetFlags(0)
	corpus := flag.String("corpus", "", "the directory that make-corpus filled")
	sheaf := flag.String("sheaf", "bin/sheaf", "the program to measure")
	docs := flag.String("docs", "", "update benchmarks.md and the charts in this directory")
	runs := flag.Int("runs", 3, "repeat short measurements this often, and take the median")
	flag.Parse()
	if err := run(*corpus, *sheaf, *docs, *runs, flag.Args()); err != nil {
		log.Fatalf("bench: %v", err)
	}
}

func run(corpus, sheaf, docs string, runs int, names []string) (err error) {
	if corpus == "" {
		return errors.New("give -corpus; `make corpus` builds one")
	}
	for _, name := range names {
		if suites[name] == nil {
			return fmt.Errorf("unknown suite %q: use %v", name, order)
		}
	}
	if corpus, err = filepath.Abs(corpus); err != nil {
		return err
	}
	if sheaf, err = filepath.Abs(sheaf); err != nil {
		return err
	}
	var failed error
	for _, name := range order {
		if suites[name] == nil || (len(names) > 0 && !slices.Contains(names, name)) {
			continue
		}
		b := &B{Corpus: corpus, Sheaf: sheaf, Runs: runs, suite: name}
		err := b.runSuite(suites[name])
		if skip, ok := errors.AsType[skipped](err); ok {
			log.Printf("%s: skipped: %v", name, skip)
			continue
		}
		fmt.Printf("\n## %s\n\n%s", name, markdown(b.rows))
		if err != nil {
			failed = errors.Join(failed, fmt.Errorf("%s: %w", name, err))
		} else if docs != "" {
			failed = errors.Join(failed, updateDocs(docs, b))
		}
	}
	return failed
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
