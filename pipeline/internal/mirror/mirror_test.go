package mirror_test

import (
	"testing"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/pipeline/internal/halt"
	"github.com/ingestd/ingestd/pipeline/internal/mirror"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
)

func newMirror(t *testing.T) (*stagetest.Rig, *mirror.Mirror) {
	r := stagetest.New(t, stagetest.Table("")+stagetest.Pipeline("debezium", `mirror {
		keys    = { a = ["id"], b = ["id"], t = ["id"], _x = ["id"] }
		exclude = ["*.email"]
	}`))
	return r, mirror.New(r.Engine, r.Pipeline(), r.Log, nil)
}

func message(table string, columns ...string) *change.Message {
	return &change.Message{Topic: "in", Value: []byte(stagetest.Described(table, columns...))}
}

func TestATableIsMadeAndExtendedWithoutItsExcludedColumns(t *testing.T) {
	r, m := newMirror(t)
	for _, step := range []struct{ sent, stored []string }{
		{[]string{"id", "email"}, []string{"id"}},
		{[]string{"id", "email", "n"}, []string{"id", "n"}},
		{[]string{"id", "email"}, []string{"id", "n"}},
	} {
		to, err := m.Route(t.Context(), message("a", step.sent...), false)
		stagetest.Must(t, err)
		table := r.Catalog().Table("a")
		stagetest.Equal(t, "columns", catalog.Names(table.Visible()), step.stored)
		stagetest.Equal(t, "the route's layout", to.Format.Version, table.Version)
	}
}

func TestAheadOfTheApplierATableOnlyGrows(t *testing.T) {
	r, m := newMirror(t)
	for _, columns := range [][]string{{"id", "n"}, {"id", "n", "m"}} {
		_, err := m.Route(t.Context(), message("a", columns...), true)
		stagetest.Must(t, err)
	}
	_, err := m.Route(t.Context(), message("a", "id", "m"), true)
	stagetest.Is(t, err, mirror.ErrAhead)
	stagetest.Equal(t, "columns", catalog.Names(r.Catalog().Table("a").Visible()), []string{"id", "n", "m"})
	for _, ahead := range []bool{false, true} {
		_, err = m.Route(t.Context(), message("a", "id", "m"), ahead)
		stagetest.Must(t, err)
	}
}

func TestATableThatCannotBeMirroredHaltsAlone(t *testing.T) {
	_, m := newMirror(t)
	for table, reason := range map[string]string{"t": "clashes with the declared table", "c": "have no key", "_x": "cannot have the name"} {
		_, err := m.Route(t.Context(), message(table, "id"), false)
		stagetest.Says(t, err, reason)
		stagetest.Equal(t, "it halts the table", halt.OfTable(err), true)
	}
	_, err := m.Route(t.Context(), message("a", "id"), false)
	stagetest.Must(t, err)
}

func TestATombstoneGoesToTheOnlyTableOfItsTopic(t *testing.T) {
	_, m := newMirror(t)
	tombstone := &change.Message{Topic: "in", Key: []byte(`{"id":1}`)}
	to, err := m.Route(t.Context(), tombstone, false)
	stagetest.Must(t, err)
	stagetest.Equal(t, "route with no table", to, nil)

	_, err = m.Route(t.Context(), message("a", "id"), false)
	stagetest.Must(t, err)
	to, err = m.Route(t.Context(), tombstone, false)
	stagetest.Must(t, err)
	stagetest.Equal(t, "table", to.Table().Name, "a")

	_, err = m.Route(t.Context(), message("b", "id"), false)
	stagetest.Must(t, err)
	_, err = m.Route(t.Context(), tombstone, false)
	stagetest.Says(t, err, "several tables")
}
