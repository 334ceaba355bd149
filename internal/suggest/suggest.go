// Package suggest offers the name that a user may have meant.
package suggest

import (
	"fmt"
	"strings"

	"github.com/agext/levenshtein"
)

// closest returns the candidate that name is most likely a misspelling of, or "".
func closest(name string, candidates []string) string {
	best := ""
	// Allow at most two edits, and fewer for a short name, which would otherwise be close to
	// anything.
	least := min(3, (len(name)+2)/2)
	for _, candidate := range candidates {
		if d := levenshtein.Distance(strings.ToLower(name), strings.ToLower(candidate), nil); d < least {
			best, least = candidate, d
		}
	}
	return best
}

// Name returns a sentence that offers what name may have meant, or else lists
// the candidates.
func Name(name string, candidates []string) string {
	const most = 20
	switch best := closest(name, candidates); {
	case best != "":
		return fmt.Sprintf("Did you mean %q?", best)
	case len(candidates) == 0:
		return "There are none."
	case len(candidates) > most:
		return "Use one of: " + strings.Join(candidates[:most], ", ") + ", …"
	}
	return "Use one of: " + strings.Join(candidates, ", ") + "."
}
