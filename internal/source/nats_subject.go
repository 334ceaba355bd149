package source

import (
	"slices"
	"strings"
)

// validSubject reports whether s is a subject, with or without wildcards.
func validSubject(s string) bool {
	tokens := strings.Split(s, ".")
	return !strings.ContainsAny(s, " \t\r\n\f") && !slices.Contains(tokens, "") && !slices.Contains(tokens[:len(tokens)-1], ">")
}

// covers reports whether every subject that matches inner also matches outer.
func covers(outer, inner string) bool {
	o, i := strings.Split(outer, "."), strings.Split(inner, ".")
	for n := range min(len(o), len(i)) {
		if o[n] == ">" {
			return true
		}
		if i[n] == ">" || o[n] != "*" && o[n] != i[n] {
			return false
		}
	}
	return len(o) == len(i)
}

func coveredBy(patterns []string, subject string) bool {
	return slices.ContainsFunc(patterns, func(p string) bool { return covers(p, subject) })
}

// overlap reports whether some subject matches both patterns.
func overlap(x, y string) bool {
	a, b := strings.Split(x, "."), strings.Split(y, ".")
	for n := range min(len(a), len(b)) {
		if a[n] == ">" || b[n] == ">" {
			return true
		}
		if a[n] != "*" && b[n] != "*" && a[n] != b[n] {
			return false
		}
	}
	return len(a) == len(b)
}

// filterSubjects sorts distinct patterns and leaves out those that another
// covers, which a server refuses in one consumer.
func filterSubjects(patterns []string) []string {
	var filters []string
	for _, p := range patterns {
		if !slices.ContainsFunc(patterns, func(other string) bool { return other != p && covers(other, p) }) {
			filters = append(filters, p)
		}
	}
	slices.Sort(filters)
	return filters
}

// wildcardPart returns a subject from where the pattern that it matches has its first wildcard, or else whole.
func wildcardPart(pattern, subject string) string {
	first := slices.IndexFunc(strings.Split(pattern, "."), func(token string) bool { return token == "*" || token == ">" })
	return strings.Join(strings.Split(subject, ".")[max(first, 0):], ".")
}
