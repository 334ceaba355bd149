package schema_test

import (
	"errors"
	"testing"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/schema"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
)

func evolve(r *stagetest.Rig, hcl string) (change *catalog.Change, err error) {
	c := r.Load(hcl)
	err = r.Read(func(v *commit.View) (err error) {
		change, err = schema.Evolve(r.Engine, c, v.Catalog, v)
		return err
	})
	return change, err
}

func TestTheSameConfigurationChangesNothing(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	change, err := evolve(r, stagetest.Copy(""))
	stagetest.Must(t, err)
	stagetest.Equal(t, "steps", change.Steps, nil)
	stagetest.Equal(t, "version", change.Next.Version, r.Catalog().Version)
}

func TestAChangeIsRefusedOnlyIfStoredRowsStandInItsWay(t *testing.T) {
	r := stagetest.New(t, stagetest.Table(""))
	for name, hcl := range map[string]string{
		"a dropped table": "",
		"a check":         stagetest.Table(`check "positive" { sql = "id > 0" }`),
		"a generated column": stagetest.Table(`column "inverse" {
			type      = "bigint"
			generated = "1 / id"
		}`),
	} {
		r.Exec("INSERT INTO t (id) VALUES (0)")
		if _, err := evolve(r, hcl); !errors.As(err, new(*config.Error)) {
			t.Errorf("with a row, %s gives %v", name, err)
		}
		r.Exec("DELETE FROM t WHERE id = 0")
		if _, err := evolve(r, hcl); err != nil {
			t.Errorf("with no row, %s gives %v", name, err)
		}
	}
}

func TestAMirroredTableStaysUntilItIsDropped(t *testing.T) {
	mirrored := func(settings string) string {
		return stagetest.Pipeline("debezium", "mirror {\nkeys = { a = [\"id\"] }\n"+settings+"\n}")
	}
	r := stagetest.New(t, mirrored(""))
	_, _, err := r.Decoder().NewRouter().Route(t.Context(), stagetest.Chunk("in", stagetest.Described("a", "id", "n")))
	stagetest.Must(t, err)
	for hcl, kept := range map[string]bool{mirrored(""): true, "": true, `drop_tables = ["a"]`: false} {
		wanted, err := schema.Define(r.Load(hcl), r.Catalog(), stagetest.Start)
		stagetest.Must(t, err)
		stagetest.Equal(t, hcl, wanted.Table("a") != nil, kept)
	}
	_, err = schema.Define(r.Load(mirrored(`exclude = ["a.id"]`)), r.Catalog(), stagetest.Start)
	stagetest.Says(t, err, "Key excluded")
}
