package mirror

import (
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
)

// Serving returns a mirrored table with a withheld column served again. initial is what the rows hold that
// have no value of their own. It may be unknown if there is no such row.
func Serving(p *config.Pipeline, in *catalog.Catalog, stored *catalog.Table, column int, initial *catalog.Initial) (*catalog.Table, error) {
	return withColumn(p, in, stored, column, func(c *catalog.Column) {
		c.Withheld = ""
		c.Initial = initial
	})
}

// Withholding returns a mirrored table with a column withheld.
func Withholding(p *config.Pipeline, in *catalog.Catalog, stored *catalog.Table, column int) (*catalog.Table, error) {
	if slices.Contains(stored.Key, column) {
		return nil, fmt.Errorf("column %q is part of the key", stored.Columns[column].Name)
	}
	return withColumn(p, in, stored, column, func(c *catalog.Column) { c.Withheld = doubtOperator })
}

func withColumn(p *config.Pipeline, in *catalog.Catalog, stored *catalog.Table, column int, edit func(*catalog.Column)) (*catalog.Table, error) {
	name := stored.Columns[column].Name
	stored = stored.Streamed()
	if stored.Column(name) < 0 {
		return nil, fmt.Errorf("column %q is computed here", name)
	}
	edited := *stored
	edited.Columns = slices.Clone(stored.Columns)
	edit(&edited.Columns[stored.Column(name)])

	// The columns are derived again, which puts this one in its place.
	mirror := *stored.Mirror
	mirror.History = historyOf(stored)
	columns := newColumnMapper(&edited, mirror.History, settingsOf(p, in, &mirror, stored.Name)).columns()
	t, err := tableOf(stored, columns, keyIdentities(stored))
	if err != nil {
		return nil, err
	}
	t.Name = stored.Name
	t.Mirror = &mirror
	return t, nil
}
