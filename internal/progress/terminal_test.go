package progress_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/progress/bars"
	"github.com/sheaf/sheaf/internal/testkit"
)

const columns = 80

func openTerminal(t *testing.T) (screen, device *os.File) {
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Skip(err)
	}
	t.Cleanup(func() { _ = screen.Close() })
	testkit.Check(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	n, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	testkit.Check(t, err)
	device, err = os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	testkit.Check(t, err)
	testkit.Check(t, unix.IoctlSetWinsize(int(device.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: columns}))
	return screen, device
}

// shown returns the lines that a terminal is left with after output.
func shown(output string) []string {
	lines, row, column := make([][]rune, 100), 0, 0
	for _, m := range regexp.MustCompile(`(?s)\x1b\[(\d*)([AJK])|.`).FindAllStringSubmatch(output, -1) {
		switch {
		case m[2] == "A":
			up, _ := strconv.Atoi(m[1])
			row -= up
		case m[2] == "J":
			clear(lines[row+1:])
			fallthrough
		case m[2] == "K":
			lines[row] = lines[row][:min(column, len(lines[row]))]
		case m[0] == "\r":
			column = 0
		case m[0] == "\n":
			row++
		default:
			if column == columns {
				row, column = row+1, 0
			}
			for len(lines[row]) <= column {
				lines[row] = append(lines[row], ' ')
			}
			lines[row][column] = []rune(m[0])[0]
			column++
		}
	}
	var text []string
	for _, line := range lines {
		if len(line) > 0 {
			text = append(text, string(line))
		}
	}
	return text
}

func TestCtrlCLeavesNoPieceOfABar(t *testing.T) {
	screen, device := openTerminal(t)
	reporter, output := bars.New(device, progress.Info), bufio.NewReader(screen)
	reporter.Start("store registry.example/a/rather/long/name:stable", 200e6).Add(50e6)
	frame, err := output.ReadString('\n')
	testkit.Check(t, err)
	_, err = device.WriteString("^C") // as the terminal echoes it
	testkit.Check(t, err)
	reporter.Close()
	reporter.Message(progress.Error, "interrupted")
	testkit.Check(t, device.Close())
	rest, _ := io.ReadAll(output) // a closed terminal ends with an error
	if got := shown(frame + string(rest)); !slices.Equal(got, []string{"sheaf: interrupted"}) {
		t.Errorf("the terminal shows\n%s", strings.Join(got, "\n"))
	}
}
