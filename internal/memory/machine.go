// Package memory owns the memory that a job may use: what the machine has free,
// a budget that concurrent work shares, and buffers that lie in unnamed files
// when the budget has no room for them.
//
// Only anonymous memory counts. The pages of a mapped file do not, because the
// kernel can write them out and take them back.
package memory

import (
	"io/fs"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"
)

// unlimited is more than any machine has, and can still be added to.
const unlimited = math.MaxInt64 / 4

// A machine tells how much anonymous memory this process could hold, what it
// holds already included.
type machine struct {
	// free is what the whole system can spare without swapping.
	free int64
	// enforced is the least that a cgroup or a resource limit allows. Beyond it
	// the process dies.
	enforced int64
}

// readMachine reads /proc and /sys below root. Whatever cannot be read sets no limit.
func readMachine(root fs.FS) machine {
	read := func(name string) string {
		text, _ := fs.ReadFile(root, name)
		return string(text)
	}
	status, limits := read("proc/self/status"), read("proc/self/limits")
	held := field(status, "RssAnon:", 0) << 10
	m := machine{
		free:     held + field(read("proc/meminfo"), "MemAvailable:", unlimited>>10)<<10,
		enforced: held + cgroupRoom(read),
	}
	for limit, usage := range map[string]string{"Max data size": "VmData:", "Max address space": "VmSize:"} {
		// These count addresses, which the Go heap never gives back. Gaps between
		// large buffers can leave a third of them unused.
		room := field(limits, limit, unlimited) - field(status, usage, 0)<<10
		m.enforced = min(m.enforced, held+max(room, 0)/3*2)
	}
	return m
}

// cgroupFiles name the files of one version of the memory controller.
type cgroupFiles struct {
	mount  string
	limits []string
	usage  string
	cache  []string // the keys in memory.stat of what the kernel can take back
}

var (
	cgroupV1 = cgroupFiles{"sys/fs/cgroup/memory", []string{"memory.limit_in_bytes"}, "memory.usage_in_bytes", []string{"total_inactive_file ", "total_active_file "}}
	cgroupV2 = cgroupFiles{"sys/fs/cgroup", []string{"memory.max", "memory.high"}, "memory.current", []string{"inactive_file ", "active_file "}}
)

// cgroupRoom is the least that is left in the process's cgroup and those above it.
func cgroupRoom(read func(name string) string) int64 {
	room := int64(unlimited)
	for line := range strings.Lines(read("proc/self/cgroup")) {
		_, rest, _ := strings.Cut(strings.TrimSpace(line), ":")
		controllers, group, _ := strings.Cut(rest, ":")
		files := cgroupV2
		if slices.Contains(strings.Split(controllers, ","), "memory") {
			files = cgroupV1
		} else if controllers != "" {
			continue
		}
		// A container may see its own group at the top, whatever its name is.
		for group = path.Clean("/" + group); ; group = path.Dir(group) {
			room = min(room, files.room(read, path.Join(files.mount, group)))
			if group == "/" {
				break
			}
		}
	}
	return room
}

func (c cgroupFiles) room(read func(name string) string, dir string) int64 {
	limit := int64(unlimited)
	for _, name := range c.limits {
		limit = min(limit, field(read(path.Join(dir, name)), "", unlimited))
	}
	if limit == unlimited {
		return unlimited
	}
	used, stat := field(read(path.Join(dir, c.usage)), "", 0), read(path.Join(dir, "memory.stat"))
	for _, key := range c.cache {
		used -= field(stat, key, 0)
	}
	return max(limit-max(used, 0), 0)
}

// field returns the number that follows key at the start of a line. It returns
// absent if there is none, as when a limit reads "max" or "unlimited".
func field(text, key string, absent int64) int64 {
	for line := range strings.Lines(text) {
		rest, found := strings.CutPrefix(line, key)
		if words := strings.Fields(rest); found && len(words) > 0 {
			if n, err := strconv.ParseInt(words[0], 10, 64); err == nil {
				return min(n, unlimited)
			}
		}
	}
	return absent
}
