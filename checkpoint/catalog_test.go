package checkpoint_test

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
)

func TestChangesOfTheCatalogAddUpInTheStoreAndInARecovery(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	s := create(t)
	was := new(catalog.Catalog)
	for version := range uint64(200) {
		now := &catalog.Catalog{Version: version + 1, Tables: slices.Clone(was.Tables)}
		table := &catalog.Table{ID: uint32(version), Name: fmt.Sprint("t", version)}
		at := random.IntN(len(now.Tables) + 1)
		switch kind := random.IntN(4); {
		case at == len(now.Tables) || kind < 2:
			now.Tables = slices.Insert(now.Tables, at, table)
		case kind == 2 || len(now.Tables) == 1:
			now.Tables[at] = table
		default:
			now.Tables = slices.Delete(now.Tables, at, at+1)
		}
		s.commit(0, checkpoint.Commit{Catalog: checkpoint.ChangeOf(was, now)})
		was = now
		if random.IntN(10) == 0 {
			_, err := checkpoint.Take(s.store, s.log, 1<<63)
			must(t, err)
		}
		if random.IntN(5) == 0 {
			var err error
			s, err = s.powerCut()
			must(t, err)
			if !reflect.DeepEqual(s.found.Catalog, now) {
				t.Fatalf("version %d was recovered as %+v", now.Version, s.found.Catalog)
			}
		}
	}
}
