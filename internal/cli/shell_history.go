package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/peterh/liner"

	"github.com/ingestd/ingestd/internal/sql/syntax"
)

// maxHistoryLine is the longest entry that is kept, in bytes.
const maxHistoryLine = 8 << 10

// history keeps the shell's entries in a file, a line each. Each is appended as it is
// entered, so that shells can run side by side, and one that is killed loses nothing.
type history struct {
	// path is empty once the file has failed.
	path     string
	terminal *liner.State
	warnings io.Writer
}

func openHistory(dataDir string, terminal *liner.State, warnings io.Writer) *history {
	h := &history{terminal: terminal, warnings: warnings}
	var lines []string
	var err error
	h.path, err = historyPath(dataDir)
	if err == nil {
		lines, err = h.trim()
	}
	for _, line := range lines {
		terminal.AppendHistory(printable(line))
	}
	h.check(err)
	return h
}

func historyPath(dataDir string) (string, error) {
	state := os.Getenv("XDG_STATE_HOME")
	if !filepath.IsAbs(state) {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", err
		}
		state = filepath.Join(home, ".local", "state")
	}
	path := filepath.Join(state, "ingestd", "sql_history")
	dataDir, err := filepath.Abs(dataDir)
	if err != nil {
		return "", err
	}
	if within, err := filepath.Rel(dataDir, path); err == nil && filepath.IsLocal(within) {
		return "", fmt.Errorf("%s would lie in data_dir; set XDG_STATE_HOME to another folder", path)
	}
	return path, os.MkdirAll(filepath.Dir(path), 0o700)
}

// trim cuts the file to its newest entries, and returns them.
func (h *history) trim() ([]string, error) {
	text, err := os.ReadFile(h.path)
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}
	lines := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	if len(lines) > liner.HistoryLimit {
		lines = lines[len(lines)-liner.HistoryLimit:]
		err = os.WriteFile(h.path, []byte(strings.Join(lines, "\n")+"\n"), 0o600)
	}
	return lines, err
}

func (h *history) add(entry string) {
	if len(entry) > maxHistoryLine || strings.HasPrefix(entry, " ") {
		return
	}
	line, ok := oneLine(entry)
	if !ok {
		return
	}
	h.terminal.AppendHistory(line)
	if h.path == "" {
		return
	}
	file, err := os.OpenFile(h.path, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	if err == nil {
		_, err = fmt.Fprintln(file, line)
		err = errors.Join(err, file.Close())
	}
	if err == nil {
		_, err = h.trim()
	}
	h.check(err)
}

func (h *history) check(err error) {
	if err != nil {
		h.path = ""
		fmt.Fprintln(h.warnings, "The history will not be saved:", err)
	}
}

// oneLine joins a statement's lines, without the comments that would swallow the rest.
// It fails where a line ends inside a string, whose value would change.
func oneLine(sql string) (joined string, ok bool) {
	closed := func(text string) bool { return syntax.Complete(text + ";") }
	lines := strings.Split(strings.TrimSpace(sql), "\n")
	for _, line := range lines[:len(lines)-1] {
		for i := range line {
			if strings.HasPrefix(line[i:], "--") && closed(line[:i]) {
				line = line[:i]
				break
			}
		}
		if !closed(line) {
			return "", false
		}
		line = strings.TrimSpace(line)
		if line != "" {
			joined += line + " "
		}
	}
	return joined + strings.TrimSpace(lines[len(lines)-1]), true
}
