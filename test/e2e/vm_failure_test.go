//go:build e2e

package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

func TestVMInitCodes(t *testing.T) {
	kernel, bin := testkit.RealKernel(t), testkit.BuildPrograms(t)
	testkit.Need(t, "mkfs.ext4", "debugfs")
	overwrite := func(offset int64, text string) func(*testing.T, string) {
		return func(t *testing.T, upper string) {
			f, err := os.OpenFile(upper, os.O_WRONLY, 0)
			testkit.Check(t, err)
			defer f.Close()
			_, err = f.WriteAt([]byte(text), offset)
			testkit.Check(t, err)
		}
	}
	for code, c := range map[string]struct {
		karg   string
		damage func(t *testing.T, upper string)
		cause  string
	}{
		"02": {karg: "shed.lower=/dev/vdz", cause: "no block device"},
		"03": {karg: "shed.lower=/dev/vda", cause: "invalid argument"},
		"04": {damage: func(t *testing.T, upper string) {
			testkit.Run(t, "debugfs", "-w", "-R", "mknod upper p", upper)
		}, cause: `mount "overlay"`},
		"05": {karg: "shed.upper=/dev/vdz", cause: "no block device"},
		"06": {damage: overwrite(1080, "no"), cause: "neither signature"},
		"07": {damage: overwrite(1024, "SHED-FRESH-UPPER"+string(make([]byte, 100))), cause: "no mkfs.ext4"},
		"08": {damage: overwrite(1024, "not a superblock"), cause: `mount "/dev/vda"`},
		"09": {karg: "init=/not-a-program", cause: "exec format error"},
	} {
		t.Run(code, func(t *testing.T) {
			sheaf := testkit.NewSheaf(t, bin)
			sheaf.LoadImage("no-kernel", testkit.BusyboxFiles(t), []testkit.Entry{testkit.File("not-a-program", "text").Perm(0o755)})
			flags := []string{"--image", "no-kernel", "--kernel", kernel, "--cpus", "1", "--memory", "256M", "--karg", "quiet", "--karg", "sheaf.timeout=3"}
			if c.karg != "" {
				flags = append(flags, "--karg", c.karg)
			}
			sheaf.CreateVM("broken", flags...)
			if c.damage != nil {
				c.damage(t, filepath.Join(sheaf.Store, "uppers", "broken", "upper.ext4"))
			}
			console := sheaf.StartVM("broken")
			console.Expect(`SHEAF-INIT-` + code + `: .*` + c.cause + `.*\s+hint: `)
			console.Expect(`(?m)^sheaf: .*SHEAF-INIT-` + code) // the VM powered off, and sheaf says why
			if code == "06" {
				sheaf.Run("vm", "reset", "broken")
				sheaf.StartVM("broken").Expect(testkit.BusyboxPrompt)
			}
		})
	}
}
