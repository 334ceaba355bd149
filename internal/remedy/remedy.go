// Package remedy writes the commands that the log and the CLI offer for pasting.
package remedy

import (
	"regexp"
	"slices"
	"strings"
)

var plainWord = regexp.MustCompile(`^[\w./:@%+,=-]+$`)

// Command returns a line that a shell reads as a command on a pipeline, whatever the names in it hold.
func Command(name, configPath, pipeline string, flags ...string) string {
	words := slices.Concat([]string{"-c", configPath, pipeline}, flags)
	if strings.HasPrefix(pipeline, "-") { // it would be taken for a flag
		words = slices.Concat([]string{"-c", configPath}, flags, []string{"--", pipeline})
	}
	for i, word := range words {
		if !plainWord.MatchString(word) {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return "ingestd " + name + " " + strings.Join(words, " ")
}

// Drift returns the command for a table that differs from its source, or for a column that it withholds. repairable says that its upstream can mend it.
func Drift(configPath, table, column string, repairable bool) string {
	switch {
	case column != "":
		return Settle(configPath, table, column)
	case repairable:
		return Command("verify", configPath, table, "--upstream", "--repair")
	}
	return Command("settle", configPath, table)
}

// Settle returns the command that settles a column of a mirrored table.
func Settle(configPath, table, column string, flags ...string) string {
	return Command("settle", configPath, table, append([]string{"--column=" + column}, flags...)...)
}
