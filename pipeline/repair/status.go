package repair

import (
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// Kind tells the repairs that take more than one step apart.
type Kind string

// The kinds of unfinished repair.
const (
	KindRebuild Kind = "rebuild"
	KindResync  Kind = "resync"
)

// Status is an unfinished rebuild or resync.
type Status struct {
	Kind  Kind   `json:"kind"`
	Table string `json:"table"`
	// Pipeline is one that names the rebuild, and Behind how many offsets the shadow lacks of the table in use.
	Pipeline string `json:"pipeline,omitempty"`
	Behind   int64  `json:"behind,omitempty"`
	// Since is when the resync began.
	Since time.Time `json:"since,omitzero"`
}

// Unfinished returns the repairs that wait to be finished or given up.
func Unfinished(v *commit.View) ([]Status, error) {
	all := []Status{}
	if r := v.Catalog.Rebuild; r != nil {
		status := Status{Kind: KindRebuild, Table: r.Table.Name, Pipeline: r.Pipelines[0].Name}
		for _, shadow := range r.Pipelines {
			lag, err := shadowLag(v, shadow)
			if err != nil {
				return nil, err
			}
			status.Behind += lag
		}
		all = append(all, status)
	}
	for _, r := range v.Catalog.Resyncs {
		all = append(all, Status{Kind: KindResync, Table: v.Catalog.TableOrShadow(r.Table).Name, Since: time.UnixMicro(r.Since).UTC()})
	}
	return all, nil
}

func shadowLag(v *commit.View, shadow catalog.Pipeline) (lag int64, err error) {
	_, live, err := checkpoint.Pipeline(v, v.Catalog.Pipeline(shadow.Name).ID)
	if err != nil {
		return 0, err
	}
	_, replayed, err := checkpoint.Pipeline(v, shadow.ID)
	for _, own := range replayed {
		if o := offsetOf(live, own.Partition); o != nil {
			lag += max(0, o.Offset-own.Offset)
		}
	}
	return lag, err
}
