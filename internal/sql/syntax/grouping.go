package syntax

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// maxGroupingSets is PostgreSQL's limit.
const maxGroupingSets = 4096

// groupBy parses the list after GROUP BY. Its entries multiply: each set of one is joined with each set of the next.
func (p *parser) groupBy(s *Select) {
	p.accept("all")
	sets := [][]int{{}}
	for more := true; more; more = p.accept(",") {
		entry := p.groupingEntry(s)
		p.checkSets(len(sets) * len(entry))
		var product [][]int
		for _, set := range sets {
			for _, added := range entry {
				if len(entry) > 1 {
					set = slices.Clip(set)
				}
				product = append(product, append(set, added...))
			}
		}
		sets = product
	}
	if len(sets) > 1 || len(sets[0]) == 0 {
		s.GroupingSets = sets
	}
}

func (p *parser) checkSets(n int) {
	if n > maxGroupingSets {
		fail(p.tok.pos, sqlerr.TooComplex, "GROUP BY has more than the limit of %d grouping sets", maxGroupingSets)
	}
}

// groupingEntry returns the sets that one entry stands for.
func (p *parser) groupingEntry(s *Select) (sets [][]int) {
	defer p.leave(p.enter())
	keys := func() []int { return p.groupingKeys(s) }
	switch {
	case p.accept("(", ")"):
		return [][]int{{}}
	case p.sees("rollup", "("):
		p.next()
		parts := listInParens(p, keys)
		p.checkSets(len(parts))
		for n := len(parts); n >= 0; n-- {
			sets = append(sets, slices.Concat(parts[:n]...))
		}
	case p.sees("cube", "("):
		p.next()
		sets = [][]int{{}}
		for _, part := range slices.Backward(listInParens(p, keys)) {
			p.checkSets(2 * len(sets))
			var with [][]int
			for _, set := range sets {
				with = append(with, slices.Concat(part, set))
			}
			sets = append(with, sets...)
		}
	case p.accept("grouping", "sets"):
		p.expect("(")
		for more := true; more; more = p.accept(",") {
			sets = append(sets, p.groupingEntry(s)...)
			p.checkSets(len(sets))
		}
		p.expect(")")
	default:
		return [][]int{keys()}
	}
	return sets
}

// groupingKeys adds a key, or several in parentheses, and returns their positions.
func (p *parser) groupingKeys(s *Select) (positions []int) {
	keys := []Expr{p.expr()}
	if row, ok := keys[0].(*Row); ok && !row.Keyword {
		keys = row.Fields
	}
	for _, key := range keys {
		positions = append(positions, len(s.GroupBy))
		s.GroupBy = append(s.GroupBy, key)
	}
	return positions
}
