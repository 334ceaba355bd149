package deadletter_test

import (
	"errors"
	"testing"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/pipeline/deadletter"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
)

func store(r *stagetest.Rig, row *change.Row) {
	r.Commit(func(tx *commit.Tx) error {
		tx.ResetEnv()
		return tx.Apply(row)
	})
}

func letters(t *testing.T, r *stagetest.Rig, which deadletter.Filter) (all []*deadletter.Stored) {
	t.Helper()
	stagetest.Must(t, r.Read(func(v *commit.View) error {
		return deadletter.Each(v, v.Catalog, which, func(l *deadletter.Stored) error {
			all = append(all, l.Clone())
			return nil
		})
	}))
	return all
}

func TestAMessageComesBackAsItWasStored(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	for i, m := range []change.Message{
		{Key: []byte("k"), Value: []byte("\"é\"\n\x00"), Headers: []change.Header{{Name: "h\"", Value: []byte("\\\n")}, {Name: "none"}}},
		{Key: []byte("a tombstone")},
		{Key: []byte{}, Value: []byte{}},
		{Key: []byte{0xff}, Value: []byte("text")},
		{Value: []byte{0xc3, 0x28}, Headers: []change.Header{{Name: "h", Value: []byte("text")}}},
		{Value: []byte("text"), Headers: []change.Header{{Name: "h", Value: []byte{0x80}}, {Name: "h", Value: []byte{}}}},
	} {
		m.Topic = "in"
		m.Offset = 7
		letter := deadletter.Letter{ID: int64(i + 1), Pipeline: "p", Topic: m.Topic, Partition: 3, Offset: m.Offset, Error: "bad"}
		store(r, letter.Insert(r.Catalog(), &m))
		stored := letters(t, r, deadletter.Filter{})[i]
		got, err := stored.Message()
		stagetest.Must(t, err)
		stagetest.Equal(t, "letter", stored.Letter, letter)
		stagetest.Equal(t, "message", *got, m)
		stagetest.Equal(t, "withheld", stored.Withheld(), false)
	}
}

func TestFiltersChooseLettersOldestFirst(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	for _, l := range []deadletter.Letter{{ID: 3, Pipeline: "p"}, {ID: 2, Pipeline: "q"}, {ID: 1, Pipeline: "p"}} {
		store(r, l.Insert(r.Catalog(), nil))
	}
	for _, c := range []struct {
		which deadletter.Filter
		want  []int64
	}{
		{deadletter.Filter{}, []int64{1, 2, 3}},
		{deadletter.Filter{Pipeline: "p"}, []int64{1, 3}},
		{deadletter.Filter{Pipeline: "p", IDs: []int64{2, 3}}, []int64{3}},
		{deadletter.Filter{Last: 2}, []int64{1, 2}},
	} {
		var ids []int64
		for _, l := range letters(t, r, c.which) {
			ids = append(ids, l.ID)
		}
		stagetest.Equal(t, "letters", ids, c.want)
	}
}

func TestALetterCanBeChangedAndDeleted(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	only := func() *deadletter.Stored { return letters(t, r, deadletter.Filter{})[0] }
	store(r, (&deadletter.Letter{ID: 1, Pipeline: "p", Error: "bad"}).Insert(r.Catalog(), nil))
	stagetest.Equal(t, "skipped at first", only().Skipped(), false)
	store(r, only().SetError(deadletter.Skip(errors.New("bad")).Error()))
	store(r, only().SetPipeline("q"))
	if l := only(); !l.Skipped() || !l.Withheld() || l.Pipeline != "q" {
		t.Errorf("the letter is %+v", l.Letter)
	}
	store(r, only().Delete())
	stagetest.Equal(t, "letters", letters(t, r, deadletter.Filter{}), nil)
}
