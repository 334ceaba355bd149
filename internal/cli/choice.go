package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// choice is a flag that takes one of a few words, the first by default.
type choice struct {
	words  []string
	chosen int
}

func choiceFlag(c *cobra.Command, name, usage string, words ...string) *choice {
	flag := &choice{words: words}
	c.Flags().Var(flag, name, usage)
	return flag
}

func (c *choice) String() string { return c.words[c.chosen] }
func (c *choice) Type() string   { return strings.Join(c.words, "|") }

func (c *choice) Set(word string) error {
	i := slices.Index(c.words, strings.ToLower(word))
	if i < 0 {
		return fmt.Errorf("use one of: %s", strings.Join(c.words, ", "))
	}
	c.chosen = i
	return nil
}
