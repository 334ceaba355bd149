package session

import (
	"context"
	"errors"
	"slices"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// A draft can neither undo a change nor move to another view. So a rollback to a savepoint, and a
// refresh, build a new draft from the old one's row changes. The old draft is replaced only once the new
// one is whole, so a failure leaves the transaction as it was. Nothing here touches the store.

// maxRefreshedChanges is how many row changes a transaction may have and still be refreshed for a write.
// Each refresh makes them all again, so without a bound a bulk load would take quadratic time. A write on
// an older view is safe, because Commit checks it against the latest rows.
const maxRefreshedChanges = 100

// savepoint is how far a transaction had come.
type savepoint struct {
	steps, changes int
	drafted        bool
}

// Savepoint adds a savepoint. They are numbered from zero, in the order in which they were added.
func (t *Transaction) Savepoint() {
	s := savepoint{steps: len(t.steps), drafted: t.draft != nil}
	if s.drafted {
		s.changes = t.draft.changes.count
	}
	t.savepoints = append(t.savepoints, s)
}

// Release forgets a savepoint and those after it.
func (t *Transaction) Release(n int) { t.savepoints = t.savepoints[:n] }

// RollbackTo undoes the writes since a savepoint, and forgets the savepoints after it.
func (t *Transaction) RollbackTo(ctx context.Context, n int) error {
	to := t.savepoints[n]
	switch {
	case !to.drafted:
		t.replaceDraft(nil)
	case to.changes == t.draft.changes.count:
		t.draft.DiscardTriggers()
	default:
		d, err := t.redraft(ctx, t.view, to.changes)
		if err != nil {
			return err
		}
		t.replaceDraft(d)
	}
	t.savepoints = t.savepoints[:n+1]
	if t.tooLong {
		return nil
	}
	// The client may still act on what it has read, so queries are kept for Commit to check. Those that
	// follow an undone write cannot be run again.
	if undone := slices.IndexFunc(t.steps[to.steps:], func(s step) bool { return s.prepared.Writes }); undone >= 0 {
		t.steps = slices.Delete(t.steps, to.steps+undone, len(t.steps))
	}
	return nil
}

// Refresh lets the next statement see all that has been committed, beside the transaction's own writes.
// It fails with a serialization failure if those writes no longer hold. It is not for a strict transaction.
func (t *Transaction) Refresh(ctx context.Context, next *Prepared) error {
	if next.Writes && t.draft != nil && t.draft.changes.count > maxRefreshedChanges {
		return nil
	}
	v, err := t.executor.engine.SettledView(ctx)
	if err != nil {
		return err
	}
	if t.draft != nil {
		if sameState(t.view, v) {
			return v.Close()
		}
		d, err := t.moveDraft(ctx, v)
		if err != nil {
			return errors.Join(err, v.Close())
		}
		t.replaceDraft(d)
	}
	old := t.view
	t.closeRows()
	t.view = v
	t.rows, t.closeRows = t.executor.rowsOf(v)
	return old.Close()
}

func sameState(a, b *commit.View) bool {
	first, firstErr := checkpoint.LSN(a)
	second, secondErr := checkpoint.LSN(b)
	return firstErr == nil && secondErr == nil && first == second && a.Catalog == b.Catalog
}

// moveDraft returns a draft of the transaction's writes over a later view. If a row that they changed has been
// changed there too, the statements are run again, as Commit would.
func (t *Transaction) moveDraft(ctx context.Context, v *commit.View) (*draft, error) {
	d, err := t.redraft(ctx, v, t.draft.changes.count)
	if !errors.Is(err, errConflict) || t.tooLong {
		return d, err
	}
	if d, err = t.executor.newDraft(v); err != nil {
		return nil, err
	}
	changesBefore := make([]int, len(t.steps)+1)
	for i := range t.steps {
		s := &t.steps[i]
		err := s.rerun(t.newEnv(ctx, s, s.sameRowIDs(t.executor.engine.NextRowID)), d.source(v), d)
		if err != nil {
			d.finish().close()
			return nil, asConflict(err)
		}
		changesBefore[i+1] = d.changes.count
	}
	for i := range t.savepoints {
		t.savepoints[i].changes = changesBefore[t.savepoints[i].steps]
	}
	return d, nil
}

// asConflict keeps an earlier statement's error about the data from being taken for one of the next statement.
func asConflict(err error) error {
	if code := sqlerr.CodeOf(err); code != "" && code[0] != '5' { // classes 53 to 58 are about resources
		return errConflict
	}
	return err
}

// redraft returns a draft over a view with the first row changes of the present one.
func (t *Transaction) redraft(ctx context.Context, v *commit.View, count int) (*draft, error) {
	old := t.draft.changes
	if v.Catalog != old.catalog {
		return nil, errConflict
	}
	d, err := t.executor.newDraft(v)
	if err != nil {
		return nil, err
	}
	d.changes.grows = old.grows
	d.SetEnv(t.newEnv(ctx, &step{}, t.executor.engine.NextRowID))
	if err := old.repeat(ctx, d, count); err != nil {
		d.finish().close()
		return nil, err
	}
	return d, nil
}

func (t *Transaction) replaceDraft(d *draft) {
	if t.draft != nil {
		t.draft.finish().close()
	}
	t.draft = d
}
