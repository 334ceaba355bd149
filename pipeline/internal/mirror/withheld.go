package mirror

import (
	"slices"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/remedy"
)

// SettleCommand returns the remedy for a withheld column.
func SettleCommand(c *config.Config, table, column string) string {
	return remedy.Command("settle", c.Path, table, "--column="+column)
}

// logWithheld tells of the columns that a table withholds, unless it did before. before may be nil.
func (m *Mirror) logWithheld(before, t *catalog.Table) {
	for _, c := range t.Columns {
		if c.Withheld != "" && !before.Withholds(c.Identity()) {
			m.log.Warn("a column is withheld, as some of its values are unknown", "event", "drifted",
				"table", t.Name, "column", c.Name, "reason", c.Withheld, "remedy", SettleCommand(m.pipeline.Whole, t.Name, c.Name))
		}
	}
}

// Serving returns a mirrored table with a withheld column served again. initial is what the rows hold that
// have no value of their own. It may be unknown if there is no such row.
func Serving(p *config.Pipeline, stored *catalog.Table, column int, initial *catalog.Initial) (*catalog.Table, error) {
	settled := *stored
	settled.Columns = slices.Clone(stored.Columns)
	settled.Columns[column].Withheld = ""
	settled.Columns[column].Initial = initial

	// The columns are derived again, which puts this one in its place.
	mirror := *stored.Mirror
	mirror.History = historyOf(stored)
	columns := newColumnMapper(&settled, mirror.History, excluder(p, &mirror, stored.Name)).columns()
	t, err := tableOf(stored, columns, keyIdentities(stored))
	if err != nil {
		return nil, err
	}
	t.Name = stored.Name
	t.Mirror = &mirror
	return t, nil
}
