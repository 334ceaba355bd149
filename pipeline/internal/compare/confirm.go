package compare

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/jsonrow"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// suspect is the rows of one identity, which seemed to differ. With a key there is at most one on each side.
type suspect struct {
	identity []byte
	// wanted has the rows that were read at the source while the watch was on.
	wanted []wantedRow

	// key has the values of a key, and foundIn is the last source table that had it.
	key     []value.Value
	foundIn *source

	// storedKeys has the keys of the copy's rows in a table with no key, and bytes is the suspect's memory there.
	storedKeys [][]byte
	bytes      int
}

// wantedRow is a row that the source has so many times.
type wantedRow struct {
	value.Row
	digest uint64
	count  int
}

// digest returns that of a key's row at the source.
func (s *suspect) digest() uint64 {
	if s.wanted == nil {
		return noRow
	}
	return s.wanted[0].digest
}

// maxRounds is how often a suspect is read at the source, if it has an event each time.
const maxRounds = 4

// suspectsPerJob bounds how long events wait for a comparison.
const suspectsPerJob = 500

const maxExamples = 5

// judge counts and mends the differences of some suspects, once the stream has passed. It returns those that must be read again, unless this is the last round.
func (c *comparison) judge(ctx context.Context, w *watch, suspects []*suspect, last bool) (open []*suspect, err error) {
	if len(suspects) == 0 {
		return nil, nil
	}
	err = c.Engine.DoInChunks(ctx, func(tx *commit.Tx) (done bool, err error) {
		j, err := c.newJudge(tx, w, suspects[:min(len(suspects), suspectsPerJob)])
		if err != nil {
			return false, err
		}
		for n := 0; n < suspectsPerJob && len(suspects) > 0 && (n == 0 || !tx.Full()); n++ {
			settled, err := j.settle(suspects[0], last)
			if err != nil {
				return false, err
			}
			if !settled {
				open = append(open, suspects[0])
			}
			suspects = suspects[1:]
		}
		return len(suspects) == 0, nil
	})
	if err != nil {
		return nil, err
	}
	return open, nil
}

// judge is one job of the applier.
type judge struct {
	*comparison
	tx    *commit.Tx
	watch *watch
	// table and rule are those of the applier's catalog, which may have other indexes than the plan's.
	table *catalog.Table
	rule  *exec.Rule
}

func (c *comparison) newJudge(tx *commit.Tx, w *watch, suspects []*suspect) (*judge, error) {
	t := c.tableIn(tx.Catalog())
	if t == nil {
		return nil, ErrChanged
	}
	if tx.ReachesTruncation(t) {
		return nil, commit.ErrWait
	}
	rule, err := route.PlanRule(plan.Context{Catalog: tx.Catalog()}, c.pipeline.Config, t.Name)
	if err != nil {
		return nil, err
	}
	j := &judge{comparison: c, tx: tx, watch: w, table: t, rule: exec.NewRule(rule)}
	tx.ResetEnv()
	j.rule.Bind(tx.Env(), tx)
	var keys [][]byte
	for _, s := range suspects {
		keys = append(keys, j.storedKeys(s)...)
	}
	return j, tx.Prefetch(keys, false)
}

func (j *judge) storedKeys(s *suspect) [][]byte {
	if j.table.Keyless() {
		return s.storedKeys
	}
	return [][]byte{s.identity}
}

// settle reports false if the suspect must be read again.
func (j *judge) settle(s *suspect, last bool) (bool, error) {
	missing, extra, ambiguous, err := j.unmatched(s)
	if err != nil || missing == nil && extra == nil {
		return true, err
	}
	states, touched := j.watch.states[string(s.identity)]
	obstacle := ""
	switch {
	case touched && len(s.wanted) <= 1 && slices.Contains(states, s.digest()):
		return true, nil
	case (touched || j.watch.lost) && !last:
		return false, nil
	case j.watch.lost || touched && j.table.Keyless():
		j.outcome.Busy++
		return true, nil
	case touched:
		obstacle = "a row differs after each of its events, and changes too often to be mended"
	case j.watch.doubt != "" && j.table.Keyless(): // a row that is mended before its event comes would be there twice
		obstacle = j.watch.doubt
	case len(s.wanted) > 1 && !j.table.Keyless():
		obstacle = "two of the source's tables have a row with the same key"
	case ambiguous:
		obstacle = "some rows differ only in a column that is not compared, so nothing tells which of them is the one to add or delete"
	}
	for i := range max(len(missing), len(extra)) {
		var stored, wanted value.Row
		if i < len(extra) {
			stored = extra[i]
		}
		if i < len(missing) {
			wanted = missing[i]
		}
		if err := j.settleRow(stored, wanted, obstacle); err != nil {
			return false, err
		}
	}
	return true, nil
}

// unmatched returns a suspect's rows that have no equal on the other side. ambiguous says
// that others could as well have been returned, which are not the same in all columns.
func (j *judge) unmatched(s *suspect) (missing, extra []value.Row, ambiguous bool, err error) {
	unclaimed, claimed := map[uint64]int{}, map[uint64]int{}
	// firstSeen has a row of each digest, on one side. varies has the digests of those that differ from theirs.
	firstSeen, varies := map[uint64]value.Row{}, map[uint64]bool{}
	note := func(digest uint64, row value.Row) {
		if first := firstSeen[digest]; first == nil {
			firstSeen[digest] = bytes.Clone(row)
		} else if !j.sameFromEvents(first, row) {
			varies[digest] = true
		}
	}
	for _, w := range s.wanted {
		unclaimed[w.digest] += w.count
	}
	for _, key := range j.storedKeys(s) {
		stored, err := j.table.Get(j.tx, key)
		if err != nil {
			return nil, nil, false, err
		}
		if stored == nil {
			continue
		}
		digest := j.rows.digest(stored)
		note(digest, stored)
		if unclaimed[digest] > 0 {
			unclaimed[digest]--
			claimed[digest]++
		} else {
			extra = append(extra, bytes.Clone(stored))
			ambiguous = ambiguous || claimed[digest] > 0 && varies[digest]
		}
	}
	clear(firstSeen)
	clear(varies)
	for _, w := range s.wanted {
		note(w.digest, w.Row)
	}
	for _, w := range s.wanted {
		for n := 0; n < w.count && unclaimed[w.digest] > 0; n++ {
			unclaimed[w.digest]--
			missing = append(missing, w.Row)
			ambiguous = ambiguous || claimed[w.digest] > 0 && varies[w.digest]
		}
	}
	return missing, extra, ambiguous, nil
}

// sameFromEvents reports whether two rows are the same in the columns that are copied and served.
func (j *judge) sameFromEvents(a, b value.Row) bool {
	others := b.Cells(nil)
	for at, cell := range a.Cells(nil) {
		if c := &j.table.Columns[at]; c.FromEvents() && !c.Hidden && !bytes.Equal(cell, others[at]) {
			return false
		}
	}
	return true
}

// settleRow counts one difference, and mends it as far as the mode and any obstacle allow. Either row may be nil.
func (j *judge) settleRow(stored, wanted value.Row, obstacle string) error {
	o, now := j.outcome, j.Engine.Now()
	var columns []int
	if stored != nil && wanted != nil {
		columns = j.rows.differences(nil, stored, wanted)
	}
	served := func(at int) bool { return j.table.Columns[at].Withheld == "" }
	onlyWithheld := columns != nil && !slices.ContainsFunc(columns, served)
	switch {
	case wanted == nil && (j.keepsExtras || j.rows.expires(stored, now)), wanted != nil && j.rows.expires(wanted, now):
		return nil
	case wanted == nil:
		o.Extra++
	case stored == nil:
		o.Missing++
	case onlyWithheld:
		o.Unknown++
	default:
		o.Wrong++
	}
	j.describe(stored, wanted, columns)

	whole := j.Mode == Mend
	if !whole && (j.Mode == Report || j.Mode == FillAgreeing && !onlyWithheld || !slices.ContainsFunc(columns, j.Fills)) {
		return nil
	}
	if obstacle == "" {
		var err error
		if obstacle, err = j.mend(stored, wanted, whole); err != nil {
			return err
		}
	}
	switch {
	case obstacle != "":
		j.noteObstacle(obstacle)
	case onlyWithheld:
		o.Filled++
	case whole:
		o.Mended++
	}
	return nil
}

func (j *judge) describe(stored, wanted value.Row, columns []int) {
	o := j.outcome
	for _, at := range columns {
		o.Columns[j.table.Columns[at].Name]++
	}
	row := stored
	if row == nil {
		row = wanted
	}
	if len(o.Examples) < maxExamples && !j.table.Keyless() {
		o.Examples = append(o.Examples, string(jsonrow.Stored(j.table, row.Cells(nil), j.table.Key)))
	}
}

func (c *comparison) noteObstacle(obstacle string) {
	c.outcome.Obstacle = cmp.Or(c.outcome.Obstacle, obstacle)
}

// mend runs the default rule as if the source had sent an event. Unless whole is set, that has only the withheld columns.
// It returns why the row is not equal even so, or nothing.
func (j *judge) mend(stored, wanted value.Row, whole bool) (obstacle string, err error) {
	e := &change.Event{Op: change.Delete, Row: stored}
	if wanted != nil {
		e.Op = change.Update
		if e.Row, obstacle = j.eventRow(stored, wanted, whole); obstacle != "" {
			return obstacle, nil
		}
	}
	if stored == nil && j.unread != "" {
		return fmt.Sprintf("a missing row cannot be added without column %q, which is not read; have the connector take a snapshot", j.unread), nil
	}
	err = j.tx.Atomic(func() (err error) {
		if stored == nil {
			e.Op = change.Insert
			_, err = j.rule.Apply(e, exec.Hint{})
		} else {
			_, err = j.rule.ApplyTo(e, stored)
		}
		if err != nil {
			return err
		}
		return j.tx.FireTriggers()
	})
	if commit.IsDataError(err) {
		return err.Error(), nil
	}
	if err != nil || !whole || wanted == nil || j.table.Keyless() || !j.table.Generates() {
		return "", err
	}
	return j.checkGenerated(wanted)
}

// eventRow returns the values that are to be written. For the others an update keeps what is stored.
func (j *judge) eventRow(stored, wanted value.Row, whole bool) (row value.Row, obstacle string) {
	row = value.StartRow(nil, j.table.Version)
	for at, cell := range wanted.Cells(nil) {
		switch c := &j.table.Columns[at]; {
		case stored != nil && !j.Fills(at) && (!whole || !j.forms[at].Compared()):
			row = append(row, byte(value.Absent))
		case value.Kind(cell[0]) == value.Unavailable && c.Type.Kind == value.Array:
			return nil, fmt.Sprintf("the source has a value that column %q, of type %s, cannot hold; "+
				"for an array that has several dimensions or does not start at 1, give the column the type json", c.Name, c.Type)
		case value.Kind(cell[0]) == value.Unavailable:
			return nil, fmt.Sprintf("the source has a value that column %q, of type %s, cannot hold", c.Name, c.Type)
		default:
			row = append(row, cell...)
		}
	}
	return row, ""
}

// checkGenerated finds a column that ingestd computes otherwise than the source does.
func (j *judge) checkGenerated(wanted value.Row) (obstacle string, err error) {
	stored, err := j.table.Get(j.tx, j.rows.identity(nil, wanted))
	if stored == nil || err != nil {
		return "", err
	}
	if columns := j.rows.differences(nil, stored, wanted); columns != nil {
		return fmt.Sprintf("column %q is computed here, and comes out otherwise than at the source; exclude it", j.table.Columns[columns[0]].Name), nil
	}
	return "", nil
}
