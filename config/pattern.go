package config

import (
	"path"
	"slices"
	"strings"
)

// matches is path.Match, except that it ignores case and lets * match a slash.
func matches(pattern, name string) bool {
	plain := strings.NewReplacer("/", "\x00")
	ok, _ := path.Match(plain.Replace(strings.ToLower(pattern)), plain.Replace(strings.ToLower(name)))
	return ok
}

// matchesTable reports whether pattern matches a qualified table name, or any dot-separated suffix of it.
func matchesTable(pattern, table string) bool {
	for !matches(pattern, table) {
		_, rest, qualified := strings.Cut(table, ".")
		if !qualified {
			return false
		}
		table = rest
	}
	return true
}

// matchesColumn reports whether a pattern of the form table.column matches a column of a table that has some names.
func matchesColumn(pattern, column string, tables ...string) bool {
	dot := strings.LastIndex(pattern, ".")
	return matches(pattern[dot+1:], column) && slices.ContainsFunc(tables, func(table string) bool { return matchesTable(pattern[:dot], table) })
}

// columnPatterns reads a list of patterns for matchesColumn.
func (b block) columnPatterns(setting string) []string {
	patterns := b.list(setting)
	for _, pattern := range patterns {
		if _, err := path.Match(pattern, ""); err != nil || strings.LastIndex(pattern, ".") < 1 || strings.HasSuffix(pattern, ".") {
			b.fail(b.at(setting), "Invalid pattern",
				"Write %q as a table, a dot and a column, with * for any run of characters, such as \"*.email\".", pattern)
			return nil
		}
	}
	return patterns
}

// tablePatterns reads a list of patterns for matchesTable.
func (b block) tablePatterns(setting string) []string {
	patterns := b.list(setting)
	for _, pattern := range patterns {
		if _, err := path.Match(pattern, ""); err != nil {
			b.fail(b.at(setting), "Invalid pattern", "Write %q as a table's name, with * for any run of characters.", pattern)
			return nil
		}
	}
	return patterns
}
