package halt_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/halt"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
)

func TestErrorsKeepTheirKindWhenWrapped(t *testing.T) {
	type kind struct{ required, table, source bool }
	cause := errors.New("bad")
	for err, want := range map[error]kind{
		cause:                {},
		halt.Pipeline(cause): {required: true},
		halt.Table(cause):    {required: true, table: true},
		&source.LostError{}:  {required: true, source: true},
	} {
		wrapped := fmt.Errorf("wrapped: %w", err)
		stagetest.Equal(t, fmt.Sprintf("%T", err), kind{halt.Required(wrapped), halt.OfTable(wrapped), halt.OfSource(wrapped)}, want)
	}
}

func TestAHaltIsStoredAndLoggedOnlyIfItCommits(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	h := &checkpoint.Halt{Topic: "in", Offset: 7, Error: "bad"}
	begin := func(tx *commit.Tx, p *commit.Pipeline) { halt.Begin(tx, r.Log, p, h) }
	end := func(tx *commit.Tx, p *commit.Pipeline) { halt.End(tx, r.Log, p) }
	refused := errors.New("refused")
	for _, step := range []struct {
		do              func(*commit.Tx, *commit.Pipeline)
		outcome         error
		stored          *checkpoint.Halt
		halted, resumed int
	}{
		{do: begin, outcome: refused},
		{do: end},
		{do: begin, stored: h, halted: 1},
		{do: end, outcome: refused, stored: h, halted: 1},
		{do: end, halted: 1, resumed: 1},
	} {
		stagetest.Is(t, r.Do(func(tx *commit.Tx) error {
			p, err := tx.ReadPipeline(tx.Catalog().Pipeline("p").ID)
			if err != nil {
				return err
			}
			step.do(tx, p)
			return step.outcome
		}), step.outcome)
		progress, _ := r.Stored()
		stagetest.Equal(t, "halt", progress.Halt, step.stored)
		stagetest.Equal(t, "lines", []int{r.Events.Count("halted"), r.Events.Count("resumed")}, []int{step.halted, step.resumed})
	}
}
