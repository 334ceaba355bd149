package optimise

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
)

// normalise splits conditions at AND, drops those that are true, and takes out of each OR what all its branches have.
func normalise(conditions []*expr.Expr) (all []*expr.Expr) {
	for _, whole := range conditions {
		for _, c := range expr.Operands(syntax.And, whole) {
			if v, _ := c.Constant(); c.Op == syntax.Or && !c.Random() {
				all = append(all, factor(c)...)
			} else if !v.Bool() {
				all = append(all, c)
			}
		}
	}
	return all
}

// branchesOf returns the conditions of each branch of an OR.
func branchesOf(or *expr.Expr) (branches [][]*expr.Expr) {
	for _, branch := range expr.Operands(syntax.Or, or) {
		branches = append(branches, expr.Operands(syntax.And, branch))
	}
	return branches
}

func containsEqual(list []*expr.Expr, e *expr.Expr) bool {
	return slices.ContainsFunc(list, func(other *expr.Expr) bool { return expr.Equal(e, other) })
}

// factor turns (a AND b) OR (a AND c) into a, and b OR c.
func factor(or *expr.Expr) []*expr.Expr {
	branches := branchesOf(or)
	common, _ := partition(branches[0], func(c *expr.Expr) bool {
		return !slices.ContainsFunc(branches[1:], func(branch []*expr.Expr) bool { return !containsEqual(branch, c) })
	})
	if common == nil {
		return []*expr.Expr{or}
	}
	if rest := anyOf(branches, func(c *expr.Expr) bool { return !containsEqual(common, c) }); rest != nil {
		return append(common, rest)
	}
	return common
}

// anyOf returns the OR of some branches, each with only some of its conditions. It returns nil if a branch has none of those.
func anyOf(branches [][]*expr.Expr, keep func(*expr.Expr) bool) *expr.Expr {
	var alternatives []*expr.Expr
	for _, branch := range branches {
		kept, _ := partition(branch, keep)
		if kept == nil {
			return nil
		}
		alternatives = append(alternatives, expr.Connect(syntax.And, kept...))
	}
	return expr.Connect(syntax.Or, alternatives...)
}

// deriveConditions adds those that follow from the region's own, and can be tested on one member alone.
func (g *region) deriveConditions() {
	written := g.tests
	for _, c := range written {
		g.addToClass(c.Expr)
	}
	for _, c := range written {
		if c.Random() || c.HasSubquery() && !c.Fixed() && runsSubquery(c.Expr) {
			continue
		}
		g.propagate(c.Expr)
		if reads := g.reading(algebra.Read(c.Expr)); c.Op == syntax.Or && reads&(reads-1) != 0 {
			g.restrict(branchesOf(c.Expr))
		}
	}
}

func (g *region) isColumn(e *expr.Expr) bool {
	return e.Op == expr.OpColumn && g.reading(algebra.Read(e)) != 0
}

func (g *region) classOf(column *expr.Expr) int {
	return slices.IndexFunc(g.classes, func(class []*expr.Expr) bool { return containsEqual(class, column) })
}

// addToClass notes a condition that sets two of the region's columns equal.
func (g *region) addToClass(c *expr.Expr) {
	a, b, ok := Equated(c)
	if !ok || !g.isColumn(a) || !g.isColumn(b) {
		return
	}
	var merged []*expr.Expr
	for _, column := range []*expr.Expr{a, b} {
		if i := g.classOf(column); i >= 0 {
			merged = append(merged, g.classes[i]...)
			g.classes = slices.Delete(g.classes, i, i+1)
		} else if !containsEqual(merged, column) {
			merged = append(merged, column)
		}
	}
	g.classes = append(g.classes, merged)
}

// propagate gives a comparison of a column with something from outside the region to the columns that are equal to it.
func (g *region) propagate(c *expr.Expr) {
	if _, compares := mirrored[c.Op]; !compares && c.Op != expr.OpIn {
		return
	}
	column, other := c.Args[0], c.Args[1]
	if !g.isColumn(column) && c.Op != expr.OpIn {
		column, other = other, column
	}
	class := g.classOf(column)
	if class < 0 || g.reading(algebra.Read(other)) != 0 {
		return
	}
	g.propagated = g.propagated.Union(algebra.Read(g.classes[class]...))
	for _, equal := range g.classes[class] {
		derived := c.Substitute(column.Slots(), []*expr.Expr{equal})
		if !expr.Equal(equal, column) && !slices.ContainsFunc(g.tests, func(c condition) bool { return expr.Equal(c.Expr, derived) }) {
			g.tests = append(g.tests, condition{Expr: derived})
		}
	}
}

// restrict adds, for each member that every branch of an OR says something about, the OR of just that.
func (g *region) restrict(branches [][]*expr.Expr) {
	for i := range g.members {
		if implied := anyOf(branches, func(c *expr.Expr) bool { return g.reading(algebra.Read(c)) == 1<<i }); implied != nil {
			g.tests = append(g.tests, condition{Expr: implied})
		}
	}
}
