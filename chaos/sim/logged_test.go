package sim

import (
	"bytes"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"
)

// logged counts the truncates that a shard finishes. Its status does not show one that is under way, so its log messages must.
type logged struct{ truncates atomic.Int64 }

func (l *logged) logger() hclog.Logger {
	return hclog.New(&hclog.LoggerOptions{Output: l, DisableTime: true})
}

func (l *logged) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte("event=truncate_done")) {
		l.truncates.Add(1)
	}
	return len(line), nil
}
