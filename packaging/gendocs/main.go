// Command gendocs writes sheaf's man pages and shell completions below a
// directory, laid out as they are installed under share/.
package main

import (
	"errors"
	"log"
	"os"
	"path/filepath"

	"github.com/spf13/cobra/doc"

	"github.com/sheaf/sheaf/internal/cli"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: gendocs DIR")
	}
	dir := func(name string) string {
		path := filepath.Join(os.Args[1], name)
		if err := os.MkdirAll(path, 0o755); err != nil {
			log.Fatal(err)
		}
		return path
	}
	root := cli.NewRoot()
	err := errors.Join(
		doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "sheaf", Manual: "sheaf manual"}, dir("man/man1")),
		root.GenBashCompletionFileV2(dir("bash-completion/completions")+"/sheaf", true),
		root.GenZshCompletionFile(dir("zsh/site-functions")+"/_sheaf"),
		root.GenFishCompletionFile(dir("fish/vendor_completions.d")+"/sheaf.fish", true),
	)
	if err != nil {
		log.Fatal(err)
	}
}
