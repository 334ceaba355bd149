package orders

import (
	"bytes"
	"testing"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
)

func TestSeedDecidesTheStream(t *testing.T) {
	stream := func(seed uint64) (all []byte) {
		g := NewGenerator(Options{Seed: seed})
		for range 100 {
			all = append(all, g.Next().Value...)
		}
		return all
	}
	first := stream(1)
	if !bytes.Equal(first, stream(1)) {
		t.Error("one seed gave two streams")
	}
	if bytes.Equal(first, stream(2)) {
		t.Error("two seeds gave one stream")
	}
}

func TestHCLParses(t *testing.T) {
	if _, diags := hclsyntax.ParseConfig([]byte(TableHCL+PipelineHCL), "orders.hcl", hcl.InitialPos); diags.HasErrors() {
		t.Error(diags)
	}
}

func BenchmarkNext(b *testing.B) {
	g := NewGenerator(Options{})
	b.ReportAllocs()
	for b.Loop() {
		g.Next()
	}
}

func TestRisingKeysChangeOnlyTheKeys(t *testing.T) {
	rising, scattered := NewGenerator(Options{Seed: 3, RisingKeys: true}), NewGenerator(Options{Seed: 3})
	var newest int64
	for i := range 1000 {
		got, want := rising.Next(), scattered.Next()
		if got.Op == Insert {
			if newest++; got.Row.ID != newest {
				t.Fatalf("insert %d has the id %d", newest, got.Row.ID)
			}
		}
		if want.Row.ID = got.Row.ID; got.Op != want.Op || got.Row != want.Row {
			t.Fatalf("event %d is %+v, want %+v", i, got.Row, want.Row)
		}
	}
}
