package checkpoint

import (
	"errors"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/internal/value"
)

// The store has a key for each of the catalog's tables, by its position, one for each announced table, and one for the
// rest. So a commit writes only what has changed. In data format 1 that last key, and each commit record, has it all.

// catalogHeader is a catalog without its tables and announced ones, except in data format 1.
type catalogHeader struct {
	catalog.Catalog
	TableCount int `json:"table_count,omitempty"`
}

// CatalogChange is what a commit changes of the catalog.
type CatalogChange struct {
	catalogHeader
	// Changed has the tables that are new at their positions, and FormerCount is how many positions there were.
	Changed     map[int]*catalog.Table `json:"changed,omitempty"`
	FormerCount int                    `json:"former_count,omitempty"`
	// Withdrawn has the names of the announced tables that go, and Added those that come.
	Withdrawn []*catalog.Mirror `json:"withdrawn,omitempty"`
	Added     []*catalog.Mirror `json:"added,omitempty"`
}

// ChangeOf returns the change from one catalog to the next. was must be empty unless HasTablesApart holds for the store.
func ChangeOf(was, now *catalog.Catalog) *CatalogChange {
	c := &CatalogChange{catalogHeader: catalogHeader{*now, len(now.Tables)}, Changed: map[int]*catalog.Table{}, FormerCount: len(was.Tables)}
	c.Tables = nil
	c.Announced = nil
	for at, t := range now.Tables {
		if at >= len(was.Tables) || was.Tables[at] != t {
			c.Changed[at] = t
		}
	}
	gone, added := catalog.Differing(was.Announced, now.Announced)
	c.Added = added
	for _, m := range gone {
		c.Withdrawn = append(c.Withdrawn, &catalog.Mirror{Pipeline: m.Pipeline, Source: m.Source})
	}
	return c
}

// ApplyTo returns the catalog that follows another.
func (c *CatalogChange) ApplyTo(was *catalog.Catalog) *catalog.Catalog {
	now := c.Catalog
	if c.TableCount == 0 {
		return &now
	}
	now.Tables = make([]*catalog.Table, c.TableCount)
	copy(now.Tables, was.Tables)
	for at, t := range c.Changed {
		now.Tables[at] = t
	}
	replaced := map[string]bool{}
	for _, m := range slices.Concat(c.Withdrawn, c.Added) {
		replaced[string(announcedKey(m))] = true
	}
	now.Announced = slices.DeleteFunc(slices.Clone(was.Announced), func(m *catalog.Mirror) bool { return replaced[string(announcedKey(m))] })
	now.Announced = append(now.Announced, c.Added...)
	return &now
}

func tableKey(at int) []byte { return stateKey(keyTable, value.NewInt(int64(at))) }

func announcedKey(m *catalog.Mirror) []byte {
	return stateKey(keyAnnounced, value.NewInt(int64(m.Pipeline)), value.NewText(m.Source))
}

func (c *CatalogChange) write(writes *overlay.Overlay) {
	putNumber(writes, keyCatalogVersion, c.Version)
	writes.Put(stateKey(keyCatalog), encode(&c.catalogHeader))
	for at, t := range c.Changed {
		writes.Put(tableKey(at), encode(t))
	}
	for at := c.TableCount; at < c.FormerCount; at++ {
		writes.Delete(tableKey(at))
	}
	for _, m := range c.Withdrawn {
		writes.Delete(announcedKey(m))
	}
	for _, m := range c.Added {
		writes.Put(announcedKey(m), encode(m))
	}
}

// HasTablesApart reports whether a store has a key for each table, as it does from its first change of the catalog after data format 1.
func HasTablesApart(r kv.Reader) (bool, error) {
	first, err := r.Get(tableKey(0))
	return first != nil, err
}

// Catalog returns the catalog that the reader's rows were written under. If one of those
// that are known has the same version, it is returned without decoding anything. They may be nil.
func Catalog(r kv.Reader, known ...*catalog.Catalog) (*catalog.Catalog, error) {
	version, err := readNumber(r, keyCatalogVersion)
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(known, func(c *catalog.Catalog) bool { return c != nil && c.Version == version }); i >= 0 {
		return known[i], nil
	}
	if version == 0 {
		return new(catalog.Catalog), nil
	}
	b, err := r.Get(stateKey(keyCatalog))
	if err != nil {
		return nil, err
	}
	header, err := decode[catalogHeader](b)
	if err != nil {
		return nil, err
	}
	if header.TableCount == 0 {
		return &header.Catalog, nil
	}
	if header.Tables, err = readEach[catalog.Table](r, stateKey(keyTable)); err != nil {
		return nil, err
	}
	if len(header.Tables) != header.TableCount {
		return nil, errors.New("the stored state is damaged: the catalog lacks some of its tables")
	}
	header.Announced, err = readEach[catalog.Mirror](r, stateKey(keyAnnounced))
	return &header.Catalog, err
}
