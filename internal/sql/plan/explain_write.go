package plan

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/change"
)

func (w *Write) strategyText() string {
	how := "rows are looked up as they are needed"
	switch {
	case w.Strategy == BlindWrite:
		how = "no stored row is read for a row that has every column"
	case len(w.Probes) == 0:
	case w.Strategy == InsertOptimised:
		how = "runs of sorted keys are proved new at once, and a row is fetched only on a conflict"
	default:
		how = "rows are fetched ahead in sorted batches"
	}
	return fmt.Sprintf("Strategy: %s; %s.", w.Strategy, how)
}

// sets returns the columns that an update clause can change.
func (w *Write) sets(c *Clause) (columns []int) {
	for at, e := range c.Values {
		if e != nil && (!c.sameKey || !slices.Contains(w.Table.Key, at)) {
			columns = append(columns, at)
		}
	}
	return columns
}

func (w *Write) setting(c *Clause) string {
	if columns := w.sets(c); columns != nil {
		return ", setting " + strings.Join(w.Table.Names(columns), ", ")
	}
	return ""
}

// clauseCount says how many rows took a clause, under EXPLAIN ANALYZE.
func (e *explainer) clauseCount(clause int) string {
	if e.counts == nil {
		return ""
	}
	return fmt.Sprintf("Rows: %d.", e.counts.Clauses[clause])
}

func (e *explainer) write(s *Statement) {
	w := s.Write
	var lead string
	source := e.rows(w.Source, "")
	switch {
	case source != "":
		lead = "for each row of " + source + ", "
	case s.rule:
		lead = "for each event, "
	}
	switch {
	case w.elseInsert:
		e.updateElseInsert(w, lead)
	case w.Strategy == BlindWrite && !s.rule:
		e.step(lead+"write the row to table "+w.Table.Name+" under its primary key.", w.strategyText(), e.clauseCount(len(w.Clauses)-1))
	case w.Matches == nil:
		number := e.step(lead+"insert a row into table "+w.Table.Name+".", w.strategyText(), e.clauseCount(0))
		e.effects(number, w, w.Clauses...)
	default:
		e.clauses(w, e.matches(w, lead))
	}
	if w.Keep != nil {
		e.step("If the new row does not meet " + w.Keep.String() + ", leave it out, and delete the row that was found.")
	}
	if w.Returning != nil {
		e.step("Return " + strings.Join(columnNames(s.Columns), ", ") + " of each row that was changed.")
	}
}

// matches explains the search for target rows, and returns the numbers of its steps.
func (e *explainer) matches(w *Write, lead string) string {
	var numbers []string
	for i, n := range w.Matches {
		strategy := w.strategyText()
		if i > 0 {
			strategy = "It can run side by side with " + numbers[0] + "."
		}
		numbers = append(numbers, e.step(lead+"look in "+e.pathOrStep(n)+".", e.size(n), strategy))
	}
	return strings.Join(numbers, " or ")
}

func (e *explainer) clauses(w *Write, found string) {
	var matchedSteps, unmatchedSteps []string
	for i, c := range w.Clauses {
		conditions := []string{found + " found no row"}
		earlier := &unmatchedSteps
		if c.Matched {
			earlier = &matchedSteps
			conditions[0] = found + " found a row"
		}
		for _, number := range *earlier {
			conditions = append(conditions, number+" was not executed")
		}
		if c.When != nil {
			conditions = append(conditions, c.When.String())
		}
		opening := "If " + strings.Join(conditions, " and ") + ", "
		if w.Replace && !c.Matched {
			opening = "Then "
		}
		var action, note string
		switch c.Op {
		case change.Insert:
			action = "insert one"
		case change.Update:
			action = "update it" + w.setting(c)
		case change.Delete:
			action = "delete it"
		default:
			action = "do nothing"
		}
		if w.numbered {
			action += fmt.Sprintf(" (clause %d)", i)
		}
		if w.Timing == InsertsFirst && c.Matched {
			note = "The update waits until all inserts are done."
		}
		number := e.step(opening+action+".", note, e.clauseCount(i))
		*earlier = append(*earlier, number)
		e.effects(number, w, c)
	}
}

func (e *explainer) updateElseInsert(w *Write, lead string) {
	update, insert := w.Clauses[0], w.Clauses[1]
	first := []string{lead + "update the rows of " + e.pathOrStep(w.Matches[0]) + w.setting(update) + ".", e.size(w.Matches[0]), w.strategyText(), e.clauseCount(0)}
	if !w.HasDependents {
		number := e.step(append(first, "If the row cannot be found, insert.", e.clauseCount(1))...)
		e.effects(number, w, update, insert)
		return
	}
	number := e.step(first...)
	e.effects(number, w, update)
	number = e.step("If no update in "+number+", insert a row into table "+w.Table.Name+".", e.clauseCount(1))
	e.effects(number, w, insert)
}
