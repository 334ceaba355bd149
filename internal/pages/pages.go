// Package pages recycles the large buffers that batches are built in, so that
// ingestion makes little work for the garbage collector.
package pages

import "github.com/ingestd/ingestd/internal/recycle"

// Size is the capacity of an ordinary page.
const Size = 128 << 10

var pool = recycle.NewPool[[Size]byte](32)

// Arena is a list of pages that is filled in order and released at once. What
// is put in it never moves. The zero Arena is empty.
type Arena struct {
	Pages [][]byte
	bytes int
}

// Fits reports whether the last page has room for n more bytes.
func (a *Arena) Fits(n int) bool {
	last := len(a.Pages) - 1
	return last >= 0 && cap(a.Pages[last])-len(a.Pages[last]) >= n
}

// Alloc returns n uninitialised bytes, with the page that they are in and their offset in it.
func (a *Arena) Alloc(n int) (b []byte, page, offset uint32) {
	if !a.Fits(n) {
		a.grow(n)
	}
	last := len(a.Pages) - 1
	start := len(a.Pages[last])
	a.Pages[last] = a.Pages[last][:start+n]
	return a.Pages[last][start : start+n : start+n], uint32(last), uint32(start)
}

func (a *Arena) grow(n int) {
	if n > Size {
		a.Pages = append(a.Pages, make([]byte, 0, n))
	} else {
		a.Pages = append(a.Pages, pool.Get()[:0])
	}
	a.bytes += max(n, Size)
}

// Adopt moves the other arena's pages to the end of this one, and returns the
// number that the first of them has now.
func (a *Arena) Adopt(other *Arena) uint32 {
	first := len(a.Pages)
	a.Pages = append(a.Pages, other.Pages...)
	a.bytes += other.bytes
	*other = Arena{}
	return uint32(first)
}

// Bytes returns the memory that the arena holds.
func (a *Arena) Bytes() int { return a.bytes }

// Used returns how much of that memory has been allocated.
func (a *Arena) Used() (n int) {
	for _, page := range a.Pages {
		n += len(page)
	}
	return n
}

// Truncate releases all but the first n pages.
func (a *Arena) Truncate(n int) {
	for _, page := range a.Pages[n:] {
		a.bytes -= cap(page)
		if cap(page) == Size {
			pool.Put((*[Size]byte)(page[:Size]))
		}
	}
	clear(a.Pages[n:])
	a.Pages = a.Pages[:n]
}
