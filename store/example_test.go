package store_test

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/sheaf/sheaf"

	"github.com/sheaf/sheaf/internal/testkit/example"
	"github.com/sheaf/sheaf/store"
)

// withOld returns a store that has the old release as os:1.
func withOld(ctx context.Context) *store.Store {
	s := example.Must(store.Open("store", store.Options{Policy: "policy.json"}))
	example.Must(s.Pull(ctx, "oci-archive:old.tar", "os:1"))
	return s
}

func ExampleOpen() {
	defer example.Releases()()

	s := example.Must(store.Open("store", store.Options{}))
	fmt.Println(example.Must(s.List(context.Background())))
	// Output: []
}

func ExampleStore_Pull() {
	defer example.Releases()()
	ctx := context.Background()

	s := example.Must(store.Open("store", store.Options{Policy: "policy.json"}))
	pulled := example.Must(s.Pull(ctx, "oci-archive:old.tar", "os:1"))
	fmt.Println(example.Must(s.List(ctx))[0].Digest == pulled)
	// Output: true
}

func ExampleStore_Add() {
	defer example.Releases()()
	ctx := context.Background()
	s := withOld(ctx)

	img := example.Must(sheaf.OpenImage(ctx, "new.tar"))
	defer img.Close()
	example.Must(s.Add(ctx, img, "os:2", "os:stable"))
	fmt.Println(example.Must(s.List(ctx, "os:stable"))[0].Digest.String() == example.Must(img.Digest()).String())
	// Output: true
}

func ExampleStore_List() {
	defer example.Releases()()
	ctx := context.Background()

	for _, img := range example.Must(withOld(ctx).List(ctx)) {
		fmt.Println(img.Names)
	}
	// Output: [os:1]
}

func ExampleStore_Image() {
	defer example.Releases()()
	ctx := context.Background()
	s := withOld(ctx)

	img := example.Must(s.Image(ctx, "os:1"))
	defer img.Close()
	layer := example.Must(example.Must(img.Layers())[0].Uncompressed())
	defer layer.Close()
	fmt.Println(example.Must(tar.NewReader(layer).Next()).Name)

	_, err := s.Image(ctx, "os:2")
	fmt.Println(errors.Is(err, sheaf.ErrNotFound))
	// Output:
	// etc/motd
	// true
}

func ExampleStore_Remove() {
	defer example.Releases()()
	ctx := context.Background()

	fmt.Println(example.Must(withOld(ctx).Remove(ctx, "os:1"))[0].Name)
	// Output: os:1
}

func ExampleStore_Prune() {
	defer example.Releases()()
	ctx := context.Background()
	s := withOld(ctx)

	fmt.Println(len(example.Must(s.Prune(ctx, store.PruneOptions{})).Images))
	fmt.Println(len(example.Must(s.Prune(ctx, store.PruneOptions{All: true})).Images))
	// Output:
	// 0
	// 1
}

// Here the upstream is down, so the mirror answers from the store.
func ExampleStore_Mirror() {
	defer example.Releases()()
	ctx := context.Background()
	upstream := httptest.NewServer(nil)
	upstream.Close()
	registry := upstream.Listener.Addr().String()
	s := example.Must(store.Open("store", store.Options{Policy: "policy.json"}))
	pulled := example.Must(s.Pull(ctx, "oci-archive:old.tar", registry+"/os:1"))

	mirror := example.Must(s.Mirror(ctx, store.MirrorOptions{Upstreams: []string{registry}}))
	defer mirror.Close()
	server := httptest.NewServer(mirror)
	defer server.Close()

	resp, err := http.Get(server.URL + "/v2/os/manifests/1")
	example.Check(err)
	defer resp.Body.Close()
	fmt.Println(resp.Status, resp.Header.Get("Docker-Content-Digest") == pulled.String())
	// Output: 200 OK true
}
