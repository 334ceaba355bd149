package route_test

import (
	"errors"
	"testing"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/pipeline/internal/route"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
)

const byRule = `rule = "INSERT INTO t SELECT id, note FROM event"`

func TestSettingsDecideWhereVersionsAreKept(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	for _, c := range []struct {
		settings string
		key      []int
		inRow    bool
	}{
		{"table = \"t\"\norder_by = \"source\"", []int{0}, true},
		{"table = \"t\"\norder_by = \"arrival\"", nil, false},
		{"table = \"t\"\norder_by = \"source\"\nkey = [\"note\"]", []int{1}, false},
		{byRule + "\norder_by = \"source\"\nkey = [\"id\"]", []int{0}, false},
	} {
		p := r.Load(stagetest.Table("") + stagetest.Pipeline("debezium", c.settings)).Pipelines[0]
		planned, err := route.New(plan.Context{Catalog: r.Catalog()}, p, "t")
		stagetest.Must(t, err)
		stagetest.Equal(t, c.settings, planned.Dedup.Key, c.key)
		stagetest.Equal(t, c.settings, planned.Dedup.InRow, c.inRow)
	}
}

func TestADiagnosticPointsAtItsSetting(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	for _, setting := range []string{"order_by", "strategy", "where"} {
		p := r.Load(stagetest.Copy(setting + ` = "nonsense"`)).Pipelines[0]
		_, err := route.New(plan.Context{Catalog: r.Catalog()}, p, "t")
		if d, ok := errors.AsType[*catalog.Diagnostic](err); !ok || d.Place.Part != setting {
			t.Errorf("%s gives %#v", setting, err)
		}
	}
}

func TestAShadowSeesItsOwnTableWhileItsRebuildLasts(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	rebuilding := r.Catalog().StartRebuild(r.Catalog().Table("t")).Next
	shadow := route.NewPipeline(r.Config, r.Config.Pipelines[0], route.ShadowOf(rebuilding.Rebuild, "p"))
	shadow.Shadow = true
	seen, err := shadow.Catalog(rebuilding)
	stagetest.Must(t, err)
	stagetest.Equal(t, "table", seen.Table("t").ID, rebuilding.Rebuild.Table.ID)

	ended := rebuilding.EndRebuild().Next
	for _, later := range []*catalog.Catalog{ended, ended.StartRebuild(ended.Table("t")).Next} {
		_, err = shadow.Catalog(later)
		stagetest.Is(t, err, route.ErrRebuildAbandoned)
	}
}

func TestATableThatARuleWritesRecoversByRebuild(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	stagetest.Equal(t, "a copy", route.RecoversByRebuild(r.Config, r.Catalog(), r.Config.Pipelines[0]), false)
	r.Configure(stagetest.Table("") + stagetest.Pipeline("json", byRule))
	stagetest.Equal(t, "a rule's table", route.RecoversByRebuild(r.Config, r.Catalog(), r.Config.Pipelines[0]), true)
}
