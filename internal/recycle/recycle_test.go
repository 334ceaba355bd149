package recycle

import (
	"runtime"
	"testing"
)

func TestKeptValuesOutlastCollections(t *testing.T) {
	p := NewPool[int](1)
	first, second := p.Get(), p.Get()
	*first, *second = 1, 2
	p.Put(first)
	p.Put(second)
	for range 3 {
		runtime.GC()
	}
	if kept, fresh := *p.Get(), *p.Get(); kept != 1 || fresh != 0 {
		t.Errorf("got %d and %d, want the kept value and then a new one", kept, fresh)
	}
}
