package mirror

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// gh-ost and pt-online-schema-change alter an empty copy of a table, fill it, and swap it in by a rename. All the while
// the table itself gets every change. So their own tables are left out, and their DDL counts from the swap on.
var toolCopy = regexp.MustCompile(`^_(?:(.+)_gho|_*(.+)_new)$`)

// isToolTable reports whether a source table is one of an online schema change, which the configuration does not ask for.
func (m *Mirror) isToolTable(source, bare string) bool {
	return config.IsOnlineSchemaChange(bare) && !m.config.Mirror.Renames(source, bare)
}

// originalOf returns the name of the table that an online schema change has made a copy of, or nothing.
func originalOf(bare string) string {
	if parts := toolCopy.FindStringSubmatch(bare); parts != nil {
		return cmp.Or(parts[1], parts[2])
	}
	return ""
}

// draftOfSource returns a draft of a source table, which may be yet to come. It is nil if the table is not mirrored,
// or is a further shard of a merged one, which only repeats the DDL of the first.
func (m *Mirror) draftOfSource(database, bare string) *draft {
	source := m.presentName(database + "." + bare)
	bare = m.bareName(source, catalog.BareName(source))
	name, declared := m.localName(source, bare)
	stored := m.storedTable(name)
	isOwn := stored == nil || stored.Mirror != nil && stored.Mirror.Pipeline == m.pipeline.ID && stored.Mirror.Source == source
	if declared || !isOwn || !m.config.Takes(source) {
		return nil
	}
	d := m.draftOf(stored, name, source)
	d.mirror.Bare = bare
	return d
}

// followDDL applies the current message's statement to the tables that it names.
func (m *Mirror) followDDL(ddl *format.DDL, ahead bool) error {
	for i, change := range syntax.ParseMySQLDDL(ddl.SQL) {
		original := originalOf(change.Table.Name)
		if change.Kind == syntax.RenameTable && original == "" {
			if err := m.followRename(ddl, i, change, ahead); err != nil {
				return err
			}
			continue
		}
		d := m.draftOfSource(cmp.Or(change.Table.Database, ddl.Database), cmp.Or(original, change.Table.Name))
		if d == nil {
			continue
		}
		// DDL in another partition may run ahead of a halted table, as of any. To halt it too would hold up every table's.
		if failed, ok := m.failures[d.mirror.Source]; ok && (failed.in == m.partition || m.config.Source.Kind != config.Kafka) {
			return failed.err
		}
		if change.Kind == syntax.DropTable && original == "" && d.stored != nil && !ddl.Snapshot && m.isAfterRows(d) {
			if err := m.drift(d.stored, catalog.Drift{Reason: "the source has dropped it", Gone: true}); err != nil {
				return err
			}
		}
		err := m.draftDDL(d, change, ddl.SQL, original != "", ahead)
		if err == nil {
			err = m.storeIfChanged(d, ahead)
		}
		if errors.Is(err, ErrAhead) {
			return err
		}
		if err != nil {
			return m.fail(d.mirror.Source, err)
		}
	}
	return nil
}

// isAfterRows reports whether the current message is later than a table's first row. Otherwise it is about an earlier table of that name.
func (m *Mirror) isAfterRows(d *draft) bool {
	point := m.describer.Point()
	first := slices.IndexFunc(d.history, func(entry catalog.Migration) bool { return !entry.IsDDL() })
	return first >= 0 && !point.Before(&d.history[first].At)
}

// followRename applies one of the renames of a statement, which may be several.
func (m *Mirror) followRename(ddl *format.DDL, number int, change syntax.TableChange, ahead bool) error {
	qualified := func(t syntax.TableName) string { return cmp.Or(t.Database, ddl.Database) + "." + t.Name }
	r := catalog.Rename{From: qualified(change.Table), To: qualified(change.To)}
	if m.isToolTable(r.From, change.Table.Name) || m.isToolTable(r.To, change.To.Name) || r.From == r.To {
		return nil
	}
	r.At, r.Statement = m.statement(new(catalog.Mirror), fmt.Sprint(number, ddl.SQL))
	err := m.rename(r, ahead)
	if err != nil && !errors.Is(err, ErrAhead) {
		return m.fail(r.To, err)
	}
	return err
}

// statement returns the point of the current message's DDL, and a hash that tells its copies.
func (m *Mirror) statement(of *catalog.Mirror, sql string) (at catalog.Point, hash uint64) {
	at = m.point(of)
	hash = xxhash.Sum64(fmt.Appendf(nil, "%x %d %s", at.Position, m.describer.Point().Time, sql))
	if at.Position != nil {
		at.Time = 0 // it is that of the statement's start, which can be long before it took effect
	}
	return at, hash
}

// draftDDL edits a draft for a change of its table, or with ofCopy for one of the table's copy.
func (m *Mirror) draftDDL(d *draft, change syntax.TableChange, sql string, ofCopy, ahead bool) error {
	at, statement := m.statement(&d.mirror, sql)
	isRepeat := slices.ContainsFunc(slices.Concat(d.history, d.mirror.Pending), func(m catalog.Migration) bool { return m.Statement == statement })
	entry := catalog.Migration{At: at, Statement: statement, Alterations: alterationsOf(change.Columns)}
	switch {
	case isRepeat:
	case change.Kind == syntax.AlterTable && !ofCopy:
		_, err := m.insert(d, entry, ahead)
		return err
	case change.Kind == syntax.AlterTable:
		d.mirror.Pending = append(slices.DeleteFunc(slices.Clone(d.mirror.Pending), isObserved), entry)
	case change.Kind == syntax.CreateTable && ofCopy: // an earlier attempt may have been given up
		d.mirror.Pending = nil
	case change.Kind == syntax.RenameTable && ofCopy && change.To.Name == originalOf(change.Table.Name):
		for _, pending := range d.mirror.Pending {
			pending.At = at
			if _, err := m.insert(d, pending, ahead); err != nil {
				return err
			}
		}
		d.mirror.Pending = nil
	}
	return nil
}

func alterationsOf(changes []syntax.ColumnChange) (alterations []catalog.Alteration) {
	kinds := map[syntax.LiteralKind]catalog.DefaultKind{syntax.Null: catalog.NullDefault, syntax.Number: catalog.NumberDefault, syntax.String: catalog.StringDefault}
	for _, c := range changes {
		a := catalog.Alteration{From: c.From, To: c.To}
		if c.Default != nil {
			a.Default = kinds[c.Default.Kind]
			a.Text = c.Default.Text
		}
		alterations = append(alterations, a)
	}
	return alterations
}

func (m *Mirror) storeIfChanged(d *draft, ahead bool) error {
	if d.stored == nil {
		return m.announce(d.wholeMirror())
	}
	if d.sameAsStored() {
		return nil
	}
	t, err := tableOf(d.stored, m.columnsOf(d), keyIdentities(d.stored))
	if err != nil {
		return err
	}
	return m.store(d, t, ahead)
}

// announce keeps the DDL of a table that has had no event yet. Its topic may be behind, and bring rows from before that DDL.
func (m *Mirror) announce(table *catalog.Mirror) error {
	known := m.engine.Catalog().AnnouncedOf(table.Pipeline, table.Source)
	if known == nil && table.History == nil && table.Pending == nil || reflect.DeepEqual(known, table) {
		return nil
	}
	return m.engine.Do(func(tx *commit.Tx) error { return tx.ChangeCatalog(tx.Catalog().Announce(table)) })
}

// isObserved reports whether alterations come from no statement, but from the rows of a copy or from the upstream's catalog.
func isObserved(m catalog.Migration) bool { return m.Statement == 0 }

// observeCopy learns from the current message, which has rows of a table's copy, where the copy's DDL has not come.
// The tools give each row the default of a new column, so one that is NULL in all of them has none.
// first says that this is the first such message of the run. It reports whether later ones can still tell anything.
func (m *Mirror) observeCopy(s *format.Schema, first, ahead bool) (watch bool, err error) {
	original := originalOf(s.Name)
	if original == "" {
		return false, nil
	}
	d := m.draftOfSource(strings.TrimSuffix(s.Table, "."+s.Name), original)
	if d == nil || d.stored == nil {
		return false, nil
	}
	var added []catalog.Alteration
	switch pending := d.mirror.Pending; {
	case len(pending) == 1 && isObserved(pending[0]):
		added = slices.Clone(pending[0].Alterations)
	case pending == nil && first:
		added = addedIn(s, trace(d.history))
	default:
		return false, nil
	}
	added = slices.DeleteFunc(added, func(a catalog.Alteration) bool { return !m.describer.AllNull(a.To) })
	d.mirror.Pending = nil
	if len(added) > 0 {
		d.mirror.Pending = []catalog.Migration{{Alterations: added}}
	}
	return len(added) > 0, m.storeIfChanged(d, ahead)
}

// addedIn returns the additions that lead from some columns to a schema, or nil if it lacks one of them, which may have been renamed.
func addedIn(s *format.Schema, columns []*lineage) (added []catalog.Alteration) {
	for _, c := range s.Columns {
		if !slices.ContainsFunc(columns, func(l *lineage) bool { return l.name == c.Name }) {
			added = append(added, catalog.Alteration{To: c.Name, Default: catalog.NullDefault})
		}
	}
	if len(columns)+len(added) != len(s.Columns) {
		return nil
	}
	return added
}
