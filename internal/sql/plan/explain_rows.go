package plan

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
)

// size states how many rows a node is expected to yield each time it runs, and how many it did in all.
func (e *explainer) size(n algebra.Node) string {
	text := fmt.Sprintf("Estimated rows: %.0f.", math.Ceil(n.Estimated().Rows-1e-6))
	if e.counts != nil && e.counts.Rows[n] != nil {
		text += fmt.Sprintf(" Actual rows: %d.", *e.counts.Rows[n])
	}
	return strings.Replace(text, "-0", "0", 1)
}

func listOf[T fmt.Stringer](all []T) string {
	texts := make([]string, len(all))
	for i, each := range all {
		texts[i] = each.String()
	}
	return strings.Join(texts, ", ")
}

func (e *explainer) scanPath(n *algebra.Scan) string {
	text := "table " + n.Table.Name
	switch {
	case n.Index != nil:
		text += " through index " + n.Index.Name
	case n.Narrowed():
		text += " by its primary key"
	default:
		text += " by a full scan"
	}
	if n.Conditions != nil {
		text += " where " + expr.AllOf(n.Conditions)
	}
	if n.Filtered() {
		text += ", with its range filter on " + n.Table.Columns[*n.Table.Filter].Name
		if e.counts != nil && e.counts.Blocks[n] != nil {
			text += fmt.Sprintf(" (%d blocks read, %d blocks skipped)", e.counts.Blocks[n].Read, e.counts.Blocks[n].Skipped)
		}
	}
	if n.Covered {
		text += ", from the index alone"
	}
	if n.Unindexed != nil {
		text += ", unless index " + n.Unindexed.Name + " has every row"
	}
	if n.Reverse {
		text += ", backwards"
	}
	if n.Pushed != nil && n.Pushed.Tested != nil {
		text += ", each shard keeping the rows where " + expr.AllOf(n.Pushed.Tested)
	}
	if n.Pushed != nil && n.Pushed.Grouped != nil {
		text += ", each shard grouping its own rows"
	}
	return text
}

// path says how a node that only reads and tests finds its rows, or returns "" for any other node.
func (e *explainer) path(n algebra.Node) string {
	switch n := n.(type) {
	case *algebra.Scan:
		return e.scanPath(n)
	case *algebra.Get:
		return "system relation " + n.Relation.Name()
	case *algebra.Previous:
		return "the rows of the round before"
	case *algebra.Shared:
		if e.shared[n.Table] == "" {
			number := e.step("Compute " + n.Table.Name + " once, when it is first needed:")
			e.shared[n.Table] = number
			e.under(number).rows(n.Table.Root, "")
		}
		return "the rows of " + e.shared[n.Table]
	case *algebra.Hash:
		input := e.pathOrStep(n.Input)
		if n.Conditions == nil {
			return "a copy in memory of " + input
		}
		return "a hash table of " + input + ", looked up by " + expr.AllOf(n.Conditions)
	case *algebra.Filter:
		if text := e.path(n.Input); text != "" && n.Conditions == nil {
			return text
		} else if text != "" {
			return text + ", with the residual condition " + expr.AllOf(n.Conditions)
		}
	}
	return ""
}

// pathOrStep is path that explains any other node in steps of its own.
func (e *explainer) pathOrStep(n algebra.Node) string {
	if path := e.path(n); path != "" {
		return path
	}
	return "the rows of " + cmp.Or(e.rows(n, ""), "the event")
}

const oneRowText = "the one row"

// rows explains a node, and returns the number of the step that yields its rows, or "" if the node
// only computes one row. lead is prepended to the node's first step.
func (e *explainer) rows(n algebra.Node, lead string) string {
	if path := e.path(n); path != "" {
		return e.step(lead+"read "+path+".", e.size(n))
	}
	switch n := n.(type) {
	case *algebra.Single:
		return ""
	case *algebra.Project:
		return e.rows(n.Input, lead)
	}
	return e.step(e.operation(n, lead), e.size(n))
}

// of explains an input, and returns how to refer to its rows.
func (e *explainer) of(input algebra.Node, lead string) string {
	if number := e.rows(input, lead); number != "" {
		return "the rows of " + number
	}
	return oneRowText
}

// operation explains a node's inputs, and returns what it does with them.
func (e *explainer) operation(n algebra.Node, lead string) string {
	switch n := n.(type) {
	case *algebra.Values:
		return lead + "take the rows of VALUES."
	case *algebra.Functions:
		return lead + "take the rows of " + listOf(n.Calls) + "."
	case *algebra.Filter:
		return "Keep " + e.of(n.Input, lead) + " where " + expr.AllOf(n.Conditions) + "."
	case *algebra.Join:
		return e.join(n, lead)
	case *algebra.FullJoin:
		left := e.of(n.Left, lead)
		return "Join " + left + " with a hash table of " + e.of(n.Right, "") + ", keeping the rows of both that have no match."
	case *algebra.Aggregate:
		text := "Group " + e.of(n.Input, lead) + " by " + cmp.Or(listOf(n.Keys), "nothing, into one row")
		if n.Calls != nil {
			text += ", computing " + listOf(n.Calls)
		}
		return text + "."
	case *algebra.Window:
		return "Compute " + listOf(n.Calls) + " over windows of " + e.of(n.Input, lead) + "."
	case *algebra.Distinct:
		return "Drop the repeats among " + e.of(n.Input, lead) + "."
	case *algebra.Sort:
		text := "Sort " + e.of(n.Input, lead) + " by " + listOf(n.Keys)
		if n.Presorted > 0 {
			text += ", reading only the first, as they come in the order of " + listOf(n.Keys[:n.Presorted])
		}
		return text + "."
	case *algebra.Limit:
		return "Take " + e.of(n.Input, lead) + amount(", skipping ", n.Offset) + amount(", up to ", n.Count) + "."
	case *algebra.Gather:
		return "Gather " + e.of(n.Input, lead) + " from " + strconv.Itoa(len(n.Splits)+1) + " parts of the table, which free cores read side by side."
	case *algebra.Recursive:
		start := e.of(n.Start, lead)
		return "Take " + start + ", and then " + e.of(n.Step, "in each round, ") + " until a round has none."
	}
	var branches []string
	for _, branch := range n.(*algebra.Union).Branches {
		branches = append(branches, e.of(branch, lead))
	}
	return "Take " + strings.Join(branches, ", and then ") + "."
}

func (e *explainer) join(n *algebra.Join, lead string) string {
	left := e.of(n.Left, lead)
	if left != oneRowText {
		lead = "for each of " + left + ", "
	}
	right := cmp.Or(e.rows(n.Right, lead), "the event")
	switch n.Kind {
	case algebra.Left:
		return "Join " + left + " with those of " + right + ", keeping a row that has no match."
	case algebra.Semi:
		return "Keep " + left + " for which " + right + " has a row."
	case algebra.Anti:
		return "Keep " + left + " for which " + right + " has no row."
	}
	return "Join " + left + " with those of " + right + "."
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
