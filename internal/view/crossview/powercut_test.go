package crossview

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/testkit"
)

// cutCommand makes the test binary the process that loses its disk.
const cutCommand = "unify-until-power-cut"

func TestMain(m *testing.M) {
	if len(os.Args) == 4 && os.Args[1] == cutCommand {
		fmt.Print(unifyUntilPowerCut(os.Args[2], os.Args[3]))
		return
	}
	m.Run()
}

// unifyUntilPowerCut stops the store's filesystem dead before its nth sync, or
// else after unify has returned, and reports whether that was a success.
func unifyUntilPowerCut(storeDir, n string) bool {
	cut := func() error { return exec.Command("xfs_io", "-x", "-c", "shutdown", filepath.Dir(storeDir)).Run() }
	var syncs atomic.Int64
	disk.InjectFaults(func(op disk.Op, _ string) error {
		if op == disk.OpSync && strconv.FormatInt(syncs.Add(1), 10) == n {
			return cut()
		}
		return nil
	})
	e, err := engine.New(engine.Options{StoreDir: storeDir, Jobs: 1})
	if err == nil {
		_, err = e.Unify(context.Background(), engine.UnifyOptions{Views: everyView.Views})
	}
	return err == nil && cut() == nil
}

func TestLongAPowerCutLeavesTheStoreUnmarkedOrWhole(t *testing.T) {
	testkit.Need(t, "xfs_io")
	m := newMachine(t, "xfs")
	self, err := os.Executable()
	m.ok(err)
	for n, done := 1, false; !done; n++ {
		if n > 100 {
			t.Fatal("unify never succeeds")
		}
		m.useStore(fmt.Sprint("store", n))
		m.load("os", data(1, 9000), data(2, 9000))
		m.ok(m.Close())
		done = testkit.Run(t, self, cutCommand, m.StoreDir, strconv.Itoa(n)) == "true"
		m.remount()
		if _, unmarked := os.Stat(m.path("composefs/bootc.json")); unmarked != nil && !done {
			m.ok(must(m.Unify(m.ctx, engine.UnifyOptions{Views: everyView.Views})))
		}
		m.wantSound(1)
	}
}

// remount waits for the dead filesystem to go. While a container of some other
// test has it in its mount namespace, mounting the device again gives the same one.
func (m *machine) remount() {
	for range 600 {
		m.fs.Remount(m)
		if _, err := os.Stat(m.StoreDir); err == nil {
			return
		}
		time.Sleep(100 * time.Millisecond)
	}
	m.Fatal("the store is gone after the power cut")
}
