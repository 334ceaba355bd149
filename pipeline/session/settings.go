package session

import (
	"strings"
	"sync"

	"github.com/ingestd/ingestd/internal/sql/expr"
)

// recordedSettings is a client as one step saw it. The first run of the step reads and changes the client's
// settings. A later run gets the same answers, whatever has been set since, and changes nothing.
type recordedSettings struct {
	expr.Session

	// mu is for the workers of a parallel query.
	mu      sync.Mutex
	answers map[settingRead]settingAnswer
	// sets counts the calls of Set in this run.
	sets      int
	replaying bool
}

type settingRead struct {
	name      string
	afterSets int
}

type settingAnswer struct {
	value string
	err   error
}

// maxSettingReads bounds the record of a statement that sets a value for each row. A later run that needs more is a conflict.
const maxSettingReads = 1000

func (r *recordedSettings) Setting(name string) (string, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	read := settingRead{name: name, afterSets: r.sets}
	if answer, ok := r.answers[read]; ok {
		return answer.value, answer.err
	}
	if r.replaying {
		return "", errConflict
	}
	v, err := r.Session.Setting(name)
	if r.answers == nil {
		r.answers = map[settingRead]settingAnswer{}
	}
	if len(r.answers) < maxSettingReads {
		read.name = strings.Clone(name)
		r.answers[read] = settingAnswer{value: v, err: err}
	}
	return v, err
}

func (r *recordedSettings) Set(name, value string, local bool) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sets++
	if r.replaying {
		return nil
	}
	return r.Session.Set(name, value, local)
}

// rewind prepares for the next run.
func (r *recordedSettings) rewind() {
	r.sets = 0
	r.replaying = true
}

// size estimates the memory of the record.
func (r *recordedSettings) size() (bytes int) {
	const overhead = 64
	for read, answer := range r.answers {
		bytes += overhead + len(read.name) + len(answer.value)
	}
	return bytes
}
