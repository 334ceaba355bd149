package mirror

import (
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
)

// match is what a schema's field is of the columns before it.
type match struct {
	// column is nil for a new one. That may still be one of the candidates under a new name.
	column     *lineage
	candidates []*lineage
}

// namesakes returns, for each field, the position of the column of its name, or -1. A name that differs only in case counts if nothing else claims it.
func namesakes(columns []*lineage, fields []catalog.Field) []int {
	exact := make(map[string]int, len(columns))
	for at, l := range columns {
		exact[l.name] = at
	}
	positions := make([]int, len(fields))
	taken := make([]bool, len(columns))
	for i, f := range fields {
		positions[i] = -1
		if at, ok := exact[f.Name]; ok {
			positions[i] = at
			taken[at] = true
		}
	}
	for i, f := range fields {
		for at := 0; at < len(columns) && positions[i] < 0; at++ {
			if !taken[at] && strings.EqualFold(columns[at].name, f.Name) {
				positions[i] = at
				taken[at] = true
			}
		}
	}
	return positions
}

// matchByName is for a source that can put a column anywhere. If one column goes and another comes, it may be a rename.
func matchByName(columns []*lineage, fields []catalog.Field) []match {
	positions := namesakes(columns, fields)
	var gone []*lineage
	for at, l := range columns {
		if !slices.Contains(positions, at) {
			gone = append(gone, l)
		}
	}
	matches := make([]match, len(fields))
	for i, at := range positions {
		if at >= 0 {
			matches[i].column = columns[at]
		} else {
			matches[i].candidates = slices.Clip(gone)
		}
	}
	return matches
}

// matchMoved returns nil unless the fields could be the columns in their places, some of which have taken the names of others:
// two have swapped theirs, or the last is where it was. As they could also have been dropped and added again, those are new ones.
func matchMoved(columns []*lineage, fields []catalog.Field) (matches []match) {
	if len(columns) != len(fields) {
		return nil
	}
	positions := namesakes(columns, fields)
	anyMoved, allSwapped := false, true
	for i, at := range positions {
		switch {
		case at == i:
			matches = append(matches, match{column: columns[i]})
			continue
		case columns[i].lastType != fields[i].Type:
			return nil
		case at < 0:
			matches = append(matches, match{candidates: []*lineage{columns[i]}})
		default:
			matches = append(matches, match{candidates: []*lineage{columns[i], columns[at]}})
		}
		anyMoved = anyMoved || at >= 0
		allSwapped = allSwapped && at >= 0 && positions[at] == i
	}
	if last := len(fields) - 1; !anyMoved || !allSwapped && positions[last] != last {
		return nil
	}
	return matches
}

// matchByOrder is for a source that only ever appends. Its schema is the columns that were kept, in their
// order, and then the new ones. So a new name before a kept one is a rename, and a name out of order was
// dropped and added again. A snapshot also has the generated columns, wherever they stand.
func matchByOrder(columns []*lineage, fields []catalog.Field, snapshot bool) []match {
	if matches := matchMoved(columns, fields); matches != nil {
		return matches
	}
	matches := make([]match, len(fields))
	// The columns before nextColumn and the fields before nextField are settled.
	nextColumn, nextField := 0, 0
	for i, at := range namesakes(columns, fields) {
		if at < 0 {
			continue
		}
		if at < nextColumn {
			break
		}
		gone, come := columns[nextColumn:at], matches[nextField:i]
		if len(come) > len(gone) && (!snapshot || len(gone) > 0) { // some are new, so this name has come again too
			break
		}
		for j := range come {
			if len(come) == len(gone) {
				come[j].column = gone[j]
			} else if len(gone) > 0 {
				come[j].candidates = slices.Clip(gone)
			}
		}
		matches[i].column = columns[at]
		nextColumn, nextField = at+1, i+1
	}
	var unsettled []*lineage
	if nextColumn < len(columns) {
		unsettled = slices.Clip(columns[nextColumn:])
	}
	for i := nextField; i < len(fields); i++ {
		matches[i].candidates = unsettled
	}
	return matches
}
