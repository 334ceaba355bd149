package pipeline

import (
	"errors"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/schema"
)

const shelvesHCL = `
table "shelves" {
  column "id" { type = "integer" }
  column "aisle" { type = "integer" }
  primary_key = ["id"]
  # more
}`

func write(env exec.Env, txn exec.Txn, planning plan.Context, sql string) error {
	statements, err := syntax.Parse(sql)
	if err != nil {
		return err
	}
	planned, err := plan.Plan(planning, statements[0])
	if err != nil {
		return err
	}
	_, err = exec.Write(env, txn, planned, nil, func([]value.Value) error { return nil })
	return err
}

// writeIn runs a statement as a part of a transaction.
func (r *derivedRig) writeIn(tx *commit.Tx, sql string) error {
	tx.ResetEnv()
	if err := write(tx.Env(), tx, tx.Planning(), sql); err != nil {
		return err
	}
	return tx.FireTriggers()
}

// A table's size is counted only when a batch closes, so it cannot tell a reload that the table is empty.
func TestAReloadSeesTheRowsOfItsOwnBatch(t *testing.T) {
	afterInsert := func(hcl string) (*derivedRig, error) {
		r := newDerivedRig(t)
		r.start()
		r.configure(shelvesHCL)
		next := r.mustLoad(hcl)
		return r, r.shard.engine.Do(func(tx *commit.Tx) error {
			if err := r.writeIn(tx, "INSERT shelves (1, 7)"); err != nil {
				return err
			}
			change, err := schema.Evolve(r.shard.engine, next, tx.Catalog(), tx)
			if err != nil {
				return err
			}
			return tx.ChangeCatalog(change)
		})
	}
	if _, err := afterInsert(""); !errors.As(err, new(*config.Error)) {
		t.Errorf("dropping the table gave %v", err)
	}
	r, err := afterInsert(strings.Replace(shelvesHCL, "# more", `index "by_aisle" { columns = ["aisle"] }`, 1))
	r.must(errors.Join(err, r.shard.Wait(t.Context())))
	r.expectRows("SELECT id FROM shelves WHERE aisle = 7", []string{"1"})
}
