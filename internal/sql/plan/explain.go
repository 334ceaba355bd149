package plan

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/expr"
)

// Explain returns a plan as numbered steps, a line each. With counts it adds what each step did.
// c has the catalog that it was planned against, for its triggers and join indexes.
func Explain(c Context, s *Statement, counts *Counts) []string {
	e := &explainer{lines: new([]string), counts: counts, totals: counts, context: c}
	e.statement(s)
	return *e.lines
}

// explainer numbers the steps of one level.
type explainer struct {
	lines  *[]string
	counts *Counts
	// totals is the statement's counts. Unlike counts, it stays set within triggers and join
	// indexes, whose nodes are not counted.
	totals *Counts
	// prefix is the number of the parent step, with its dot.
	prefix  string
	steps   int
	context Context
	// within has the step number of each enclosing trigger, by name, to cut off recursion.
	within map[string]string
}

// step adds a step, and returns its number.
func (e *explainer) step(sentences ...string) string {
	e.steps++
	number := e.prefix + strconv.Itoa(e.steps)
	text := strings.Join(slices.DeleteFunc(sentences, func(s string) bool { return s == "" }), " ")
	indent := strings.Repeat("  ", strings.Count(e.prefix, "."))
	*e.lines = append(*e.lines, indent+number+". "+strings.ToUpper(text[:1])+text[1:])
	return number
}

// under returns an explainer for the steps that a step causes.
func (e *explainer) under(number string) *explainer {
	inner := *e
	inner.prefix = number + "."
	inner.steps = 0
	return &inner
}

func (e *explainer) statement(s *Statement) {
	for _, sub := range s.Subqueries {
		when := "once, when it is first needed"
		if sub.Correlated {
			when = "for each row that needs it"
		}
		number := e.step("Run a subquery " + when + ":")
		e.under(number).rows(sub.Root, "")
	}
	switch {
	case s.Write != nil:
		e.write(s)
	case s.Abort != nil:
		if rows := e.rows(s.Query, ""); rows != "" {
			e.step("If " + rows + " has a row, abort, and undo the whole statement.")
		} else {
			e.step("Abort, and undo the whole statement.")
		}
	default:
		if rows := e.rows(s.Query, ""); rows == "" {
			e.step("Compute one row.")
		}
	}
}

// size states how many rows a node is expected to yield each time it runs, and how many it did in all.
func (e *explainer) size(n Node) string {
	text := fmt.Sprintf("Estimated rows: %.0f.", math.Ceil(n.Estimate()))
	if e.counts != nil && e.counts.Rows[n] != nil {
		text += fmt.Sprintf(" Actual rows: %d.", *e.counts.Rows[n])
	}
	return text
}

func conditionsText(conditions []Condition) string {
	var texts []string
	for _, c := range conditions {
		texts = append(texts, c.Text)
	}
	return allOf(texts)
}

func allOf(texts []string) string {
	if len(texts) == 1 {
		return texts[0]
	}
	wrapped := slices.Clone(texts)
	for i, text := range texts {
		if strings.Contains(text, " OR ") {
			wrapped[i] = "(" + text + ")"
		}
	}
	return strings.Join(wrapped, " AND ")
}

// path says how a node that only reads and tests finds its rows, or returns "" for any other node.
func (e *explainer) path(n Node) string {
	switch n := n.(type) {
	case *Scan:
		text := "table " + n.Table.Name
		switch {
		case n.Index != nil:
			text += " through index " + n.Index.Name
		case n.rank() > 0:
			text += " by its primary key"
		default:
			text += " by a full scan"
		}
		if n.conditions != nil {
			text += " where " + allOf(n.conditions)
		}
		if n.Filtered() {
			text += ", with its range filter on " + n.Table.Columns[*n.Table.Filter].Name
			if e.counts != nil && e.counts.Blocks[n] != nil {
				text += fmt.Sprintf(" (%d blocks read, %d blocks skipped)", e.counts.Blocks[n].Read, e.counts.Blocks[n].Skipped)
			}
		}
		if n.Reverse {
			text += ", backwards"
		}
		return text
	case *Hash:
		input := e.path(n.Input)
		if input == "" {
			number := e.rows(n.Input, "")
			input = "the rows of " + cmp.Or(number, "the event")
		}
		if n.conditions == nil {
			return "a copy in memory of " + input
		}
		return "a hash table of " + input + ", looked up by " + allOf(n.conditions)
	case *Filter:
		if text := e.path(n.Input); text != "" {
			return text + ", with the residual condition " + conditionsText(n.Conditions)
		}
	}
	return ""
}

const oneRowText = "the one row"

// rows explains a node, and returns the number of the step that yields its rows, or "" if the node
// only computes one row. lead is prepended to the node's first step.
func (e *explainer) rows(n Node, lead string) string {
	if path := e.path(n); path != "" {
		return e.step(lead+"read "+path+".", e.size(n))
	}
	of := func(input Node) string {
		if number := e.rows(input, lead); number != "" {
			return "the rows of " + number
		}
		return oneRowText
	}
	switch n := n.(type) {
	case *Project:
		return e.rows(n.Input, lead)
	case *Values:
		return e.step(lead+"take the rows of VALUES.", e.size(n))
	case *Filter:
		return e.step("Keep "+of(n.Input)+" where "+conditionsText(n.Conditions)+".", e.size(n))
	case *Join:
		left := of(n.Left)
		if left != oneRowText {
			lead = "for each of " + left + ", "
		}
		number := e.rows(n.Right, lead)
		right := cmp.Or(number, "the event")
		if n.Outer {
			return e.step("Join "+left+" with those of "+right+", keeping a row that has no match.", e.size(n))
		}
		return e.step("Join "+left+" with those of "+right+".", e.size(n))
	case *Aggregate:
		text := "Group " + of(n.Input) + " by " + cmp.Or(strings.Join(n.keyTexts, ", "), "nothing, into one row")
		if n.callTexts != nil {
			text += ", computing " + strings.Join(n.callTexts, ", ")
		}
		return e.step(text+".", e.size(n))
	case *Distinct:
		return e.step("Drop the repeats among "+of(n.Input)+".", e.size(n))
	case *Sort:
		var keys []string
		for _, key := range n.Keys {
			keys = append(keys, key.text)
			if key.Desc {
				keys[len(keys)-1] += " DESC"
			}
		}
		return e.step("Sort "+of(n.Input)+" by "+strings.Join(keys, ", ")+".", e.size(n))
	case *Limit:
		return e.step("Take "+of(n.Input)+amount(", skipping ", n.Offset)+amount(", up to ", n.Count)+".", e.size(n))
	}
	return ""
}

func amount(lead string, e *expr.Expr) string {
	if e == nil {
		return ""
	}
	if v, ok := e.Constant(); ok && !v.IsNull() {
		return lead + v.String()
	}
	return lead + "a computed number"
}
