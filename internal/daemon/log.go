package daemon

import (
	"bytes"
	"io"
	"strings"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
)

// NewLogger returns the logger that a configuration asks for.
func NewLogger(c config.Log, out io.Writer) hclog.Logger {
	return hclog.New(&hclog.LoggerOptions{Name: "ingestd", Level: c.Level, JSONFormat: c.JSON, Output: oneLine{out}})
}

// oneLine keeps each entry on one line, since hclog's text breaks a value at its
// newlines. hclog writes an entry with one call.
type oneLine struct{ out io.Writer }

func (w oneLine) Write(entry []byte) (int, error) {
	line := bytes.ReplaceAll(bytes.TrimSuffix(entry, []byte("\n")), []byte("\n"), []byte(`\n`))
	_, err := w.out.Write(append(line, '\n'))
	return len(entry), err
}

// inline returns the text of an error that may join several.
func inline(err error) string { return strings.ReplaceAll(err.Error(), "\n", "; ") }
