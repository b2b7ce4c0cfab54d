package main

func init() { suites["store"] = benchStore }

func benchStore(b *B) {
	archive := b.Archive("host-13")
	b.Run("cksum", archive) // into the page cache, for both
	peer := b.Median(func() Sample { return b.SkopeoCopy(archive, b.Work) })
	var store string
	pull := b.Median(func() Sample {
		store = b.TempDir()
		return b.RunSheaf(store, "pull", "oci-archive:"+archive, "-t", "os")
	})
	b.CompareTime("Pull of host-13 into an empty store, durable", pull.Wall, "skopeo copy, sync", peer.Wall, 0.5)
	b.LimitSize("Pull: peak RSS", pull.RSS, 150e6)
	b.LimitTime("fsck of that store", b.Median(func() Sample { return b.RunSheaf(store, "fsck") }).Wall, 0)
}
