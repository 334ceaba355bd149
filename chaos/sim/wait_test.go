package sim

import (
	"errors"
	"fmt"
	"strings"
)

// maxResumes is well above the number of a round's source transactions.
const maxResumes = 50

// wait returns once the pipelines have read their files.
//
// A source transaction may wait in a share of a batch's memory, so small batches halt its pipeline at that limit.
// It is then resumed, as the halt advises. Any other halt is an error.
func (l *life) wait() error {
	for resumes := 0; ; resumes++ {
		err := l.shard.Wait(l.ctx)
		if err == nil {
			return nil
		}
		status, statusErr := l.shard.Status()
		atLimit := false
		for _, p := range status.Pipelines {
			if p.Halt != nil {
				err = errors.Join(err, fmt.Errorf("%s halted: %s", p.Name, p.Halt.Error))
				atLimit = atLimit || strings.Contains(p.Halt.Error, "a transaction needs more than the limit")
			}
		}
		if statusErr != nil || !atLimit || !l.smallBatches || resumes == maxResumes {
			return errors.Join(err, statusErr)
		}
		if err := l.shard.Resume(streamNames[depotStream], false); err != nil {
			return err
		}
	}
}
