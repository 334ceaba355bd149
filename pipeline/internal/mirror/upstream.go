package mirror

import (
	"context"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/internal/value"
)

// The upstream's catalog is asked when a table or a schema is new. It describes the present, while the stream may be far
// in the past, so it only ever adds to what the events say. If it does not answer, ingestion goes on and Refreshed makes up for it,
// unless something excluded could be stored meanwhile.

const (
	lookupTimeout = 10 * time.Second
	// lookupPause is how long nothing is asked after a failure, or each of many new tables would wait for the timeout.
	lookupPause = time.Minute
)

// NeedsCatalog is in the error of a table that halts until the upstream can be read.
const NeedsCatalog = "it waits for the upstream's catalog"

// upstreamCatalog asks a database about its tables.
type upstreamCatalog struct {
	// open is nil if the pipeline has no upstream.
	open     func() upstream.Database
	failure  error
	failedAt time.Time
}

// table returns nil if there is no such table, or no upstream.
func (u *upstreamCatalog) table(ctx context.Context, name string) (*upstream.Table, error) {
	if u.open == nil || u.failure != nil && time.Since(u.failedAt) < lookupPause {
		return nil, u.failure
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	db := u.open()
	defer db.Close()
	t, err := db.Table(ctx, name)
	u.failure = err
	u.failedAt = time.Now()
	return t, err
}

// upstreamOf returns what the upstream's catalog says of a table, or nil.
func (m *Mirror) upstreamOf(ctx context.Context, t *sourceTable) *upstream.Table {
	if t.asked {
		return t.upstream
	}
	t.asked = true
	wasDown := m.upstream.failure != nil
	if t.upstream, t.failure = m.upstream.table(ctx, t.Table); t.failure != nil && !wasDown && ctx.Err() == nil {
		m.log.Warn("the upstream's catalog cannot be read for a new table or schema", "event", "upstream_skipped", "table", t.Table, "error", t.failure.Error())
	}
	return t.upstream
}

// noteRenames marks the fields of a new schema that the upstream shows to be columns of the newest one so far, under other names.
func noteRenames(seen *catalog.Migration, known *catalog.Upstream, source *upstream.Table) {
	if source == nil || source.ID != known.ID {
		return
	}
	// A schema that the source has left behind can have the names of other columns.
	numbers := make([]int, len(seen.Fields))
	for i, f := range seen.Fields {
		if c := source.Column(f.Name); c != nil {
			numbers[i] = c.Number
		}
	}
	if seen.Appends && !slices.IsSorted(slices.DeleteFunc(slices.Clone(numbers), func(number int) bool { return number == 0 })) {
		return
	}
	for name, number := range known.Numbers {
		if i := slices.Index(numbers, number); i >= 0 && seen.Fields[i].Name != name {
			seen.Fields[i].Was = name
		}
	}
}

// noteAdditions marks the fields of a new schema that the upstream shows to be younger than all those of the one before, which may be nil.
func noteAdditions(seen, before *catalog.Migration, known *catalog.Upstream, source *upstream.Table) {
	if before == nil || source == nil || source.ID != known.ID || len(known.Numbers) != len(before.Fields) {
		return
	}
	newest := slices.Max(slices.Collect(maps.Values(known.Numbers)))
	for i := range seen.Fields {
		c := source.Column(seen.Fields[i].Name)
		seen.Fields[i].Added = c != nil && c.Number > newest
	}
}

// learn returns what an upstream table adds to a table's events. stored is t before its last migration, or nil. newSchema says that it has just had one.
func learn(stored, t *catalog.Table, source *upstream.Table, newSchema bool) catalog.Upstream {
	known := t.Mirror.Upstream
	facts := catalog.Upstream{ID: source.ID, InParts: source.Partitioned && !source.ViaRoot || t.Mirror.Parts != nil, Root: known.Root}
	if known.ID != source.ID {
		known.Numbers = nil
	}
	if newest := history(t.Mirror.History).schemaBefore(len(t.Mirror.History)); newest != nil {
		facts.Numbers = numbersOf(newest.Fields, known.Numbers, source, newSchema)
	}
	for _, c := range source.Columns {
		if c.Generated != "" && c.Type.Kind != value.Null && !c.Denied {
			facts.Generated = append(facts.Generated, catalog.Column{Name: c.Name, Type: c.Type, Generated: c.Generated})
		}
	}
	types := map[string]catalog.Retype{}
	for at := range t.Columns {
		c := &t.Columns[at]
		isNew := stored == nil || stored.Lineage(c.Identity()) < 0
		if to, found := trueType(c, t.Mirror, source.Column(c.Name), isNew, slices.Contains(t.Key, at)); found {
			types[c.Identity()] = to
		}
	}
	if len(types) > 0 {
		facts.Types = types
	}
	return facts
}

// numbersOf returns the numbers of a schema's fields. A known one stays, since its column may have been renamed and
// its name given to another. Only a schema that has just come, and that the source still has, settles them all.
func numbersOf(fields []catalog.Field, known map[string]int, source *upstream.Table, newSchema bool) map[string]int {
	isPresent := newSchema && !slices.ContainsFunc(fields, func(f catalog.Field) bool { return source.Column(f.Name) == nil })
	numbers, taken := map[string]int{}, slices.Collect(maps.Values(known))
	for _, f := range fields {
		if c := source.Column(f.Name); c != nil && (isPresent || source.Numbered(known[f.Name]) == nil && !slices.Contains(taken, c.Number)) {
			numbers[f.Name] = c.Number
		} else {
			numbers[f.Name] = known[f.Name]
		}
	}
	maps.DeleteFunc(numbers, func(_ string, number int) bool { return number == 0 })
	if len(numbers) == 0 {
		return nil
	}
	return numbers
}

// trueType returns the type that a column is to have in the place of its events'. Stored values rule out all but a wider one. source may be nil.
func trueType(c *catalog.Column, of *catalog.Mirror, source *upstream.Column, isNew, inKey bool) (to catalog.Retype, found bool) {
	to, found = of.Upstream.Types[c.Identity()]
	switch {
	case !c.FromEvents() || source == nil:
	case of.ArraysAndJSONB && c.Type.Scalar().Kind == value.JSON && c.Type.Plain() == source.Type.Plain():
		return catalog.Retype{From: c.Type, To: source.Type}, c.Type != source.Type // json or jsonb
	case found && to.From == c.Type:
		to.Encoding = source.Encoding // the column may have become a signed one
	case c.Type == value.Bigint && source.Encoding == catalog.Unsigned && (isNew || !inKey):
		return catalog.Retype{From: c.Type, To: value.UnsignedBigint, Encoding: catalog.Unsigned}, true
	case c.Type.Kind == value.Text && source.Type.Kind == value.JSON && isNew && !inKey,
		value.ArrayToJSON(c.Type, source.Type) && (isNew || found) && !inKey: // it is declared with several dimensions
		return catalog.Retype{From: c.Type, To: source.Type}, true
	}
	return to, found
}

// Refreshed returns a mirrored table with what the upstream's catalog says now, or nil if that is nothing new.
// tables has all of the upstream's, by name. Only with mayDrop does it lose columns.
func Refreshed(p *config.Pipeline, in *catalog.Catalog, stored *catalog.Table, tables map[string]*upstream.Table, now upstream.Moment, mayDrop bool) *catalog.Table {
	source := tables[stored.Mirror.Source]
	if source == nil {
		return nil
	}
	t, mirror := stored.Streamed(), *stored.Mirror
	mirror.Upstream = learn(t, t, source, false)
	mirror.Upstream.Root = joinsRoot(p, source)
	if in.MirrorOf(mirror.Pipeline, mirror.Upstream.Root) == nil { // its readers have only the partitions
		mirror.Upstream.Root = ""
	}
	// A partition that is gone stays on the list, for its last events. One that has been detached is a table of its own.
	mirror.Parts = slices.DeleteFunc(slices.Clone(mirror.Parts), func(part catalog.MergedSource) bool {
		return tables[part.Source] != nil && tables[part.Source].Root != source.Name
	})
	t.Mirror = &mirror
	if dropped := withoutDropped(p, in, t, source, now); dropped != nil && mayDrop {
		return dropped
	}
	if reflect.DeepEqual(mirror.Upstream, stored.Mirror.Upstream) && len(mirror.Parts) == len(stored.Mirror.Parts) {
		return nil
	}
	return t
}

// withoutDropped returns a table without the columns whose numbers and names are both gone at the source, or nil if it has none. A quiet table would keep them until its next event.
func withoutDropped(p *config.Pipeline, in *catalog.Catalog, t *catalog.Table, source *upstream.Table, now upstream.Moment) *catalog.Table {
	drop := catalog.Migration{At: catalog.Point{Time: now.Time}}
	for _, c := range t.Columns {
		if number := t.Mirror.Upstream.Numbers[c.Name]; number != 0 && !c.Replaced && source.Numbered(number) == nil && source.Column(c.Name) == nil {
			drop.Alterations = append(drop.Alterations, catalog.Alteration{From: c.Name})
		}
	}
	if !drop.IsDDL() || t.Mirror.Merged != nil {
		return nil
	}
	mirror := *t.Mirror
	mirror.History = append(historyOf(t), drop)
	next, err := tableOf(t, newColumnMapper(t, mirror.History, settingsOf(p, in, &mirror, t.Name)).columns(), keyIdentities(t))
	if err != nil || len(next.Columns) == len(t.Columns) { // a change of key is for the next event to tell of
		return nil
	}
	next.Name = t.Name
	next.Mirror = &mirror
	return next
}
