package mirror

import (
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/remedy"
)

// logWithheld tells of the columns that a table withholds, unless it did before. before may be nil.
func (m *Mirror) logWithheld(before, t *catalog.Table) {
	for _, c := range t.Columns {
		if c.Withheld != "" && !before.Withholds(&c) {
			m.log.Warn("a column is withheld, as some of its values are unknown", "event", "drifted",
				"table", t.Name, "column", c.Name, "reason", c.Withheld, "remedy", remedy.Settle(m.pipeline.Whole.Path, t.Name, c.Name))
		}
	}
}

// Serving returns a mirrored table with a withheld column served again. initial is what the rows hold that
// have no value of their own. It may be unknown if there is no such row.
func Serving(p *config.Pipeline, stored *catalog.Table, column int, initial *catalog.Initial) (*catalog.Table, error) {
	return withColumn(p, stored, column, func(c *catalog.Column) {
		c.Withheld = ""
		c.Initial = initial
	})
}

// Withholding returns a mirrored table with a column withheld.
func Withholding(p *config.Pipeline, stored *catalog.Table, column int) (*catalog.Table, error) {
	if slices.Contains(stored.Key, column) {
		return nil, fmt.Errorf("column %q is part of the key", stored.Columns[column].Name)
	}
	return withColumn(p, stored, column, func(c *catalog.Column) { c.Withheld = doubtOperator })
}

func withColumn(p *config.Pipeline, stored *catalog.Table, column int, edit func(*catalog.Column)) (*catalog.Table, error) {
	edited := *stored
	edited.Columns = slices.Clone(stored.Columns)
	edit(&edited.Columns[column])

	// The columns are derived again, which puts this one in its place.
	mirror := *stored.Mirror
	mirror.History = historyOf(stored)
	columns := newColumnMapper(&edited, mirror.History, excluder(p, &mirror, stored.Name)).columns()
	t, err := tableOf(stored, columns, keyIdentities(stored))
	if err != nil {
		return nil, err
	}
	t.Name = stored.Name
	t.Mirror = &mirror
	return t, nil
}
