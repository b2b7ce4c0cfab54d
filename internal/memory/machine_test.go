package memory

import (
	"testing"
	"testing/fstest"
)

func FuzzCgroup(f *testing.F) {
	f.Add("0::/a\n", "1000000\n", "5000\n", "inactive_file 100\nactive_file 7\n")
	f.Add("4:cpu,memory:/../a\n", "max\n", "", "")
	f.Fuzz(func(t *testing.T, groups, limit, usage, stat string) {
		files := fstest.MapFS{"proc/self/cgroup": {Data: []byte(groups)}}
		for _, c := range []cgroupFiles{cgroupV1, cgroupV2} {
			for name, text := range map[string]string{c.limits[0]: limit, c.usage: usage, "memory.stat": stat} {
				files[c.mount+"/a/"+name] = &fstest.MapFile{Data: []byte(text)}
			}
		}
		if m := readMachine(files); m.enforced < 0 || m.enforced > unlimited {
			t.Fatalf("the machine is %+v", m)
		}
	})
}
