package decode_test

import (
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/deadletter"
	"github.com/ingestd/ingestd/pipeline/internal/decode"
	"github.com/ingestd/ingestd/pipeline/internal/halt"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
)

var mirrored = stagetest.Pipeline("debezium", "mirror {\nkeys = { a = [\"id\"], b = [\"id\"] }\n}")

func decodeWhole(t *testing.T, d *decode.Decoder, chunk *source.Chunk) *decode.Batch {
	t.Helper()
	routed, _, err := d.NewRouter().Route(t.Context(), chunk)
	stagetest.Must(t, err)
	batch, rest := d.Decode(routed)
	if rest != nil {
		t.Fatal("the chunk was split")
	}
	return batch
}

func TestABatchOutlastsItsChunk(t *testing.T) {
	d := stagetest.New(t, stagetest.Copy(`on_error = "dead_letter"`)).Decoder()
	chunk := stagetest.Chunk("in", `{"id":1,"note":"kept"}`, "bad")
	chunk.Release = func() {
		for _, m := range chunk.Messages {
			clear(m.Value)
		}
	}
	batch := decodeWhole(t, d, chunk)
	decodeWhole(t, d, stagetest.Chunk("in", `{"id":2,"note":"other"}`))

	var event decode.Event
	batch.Event(0, &event)
	if !strings.Contains(string(event.Row), "kept") || batch.Err(0) != nil {
		t.Errorf("the good message gives row %q and %v", event.Row, batch.Err(0))
	}
	if first, end := batch.Events(1); first != end || batch.Err(1) == nil {
		t.Errorf("the bad message gives %d events and %v", end-first, batch.Err(1))
	}
	stagetest.Equal(t, "the bad message", string(batch.Original(1).Value), "bad")
	stagetest.Equal(t, "the released chunk", string(chunk.Messages[1].Value), "\x00\x00\x00")
}

func TestASkippedMessageIsKeptEvenWithoutDeadLetters(t *testing.T) {
	d := stagetest.New(t, stagetest.Copy("")).Decoder()
	d.Skips = map[change.Origin]bool{{Topic: "in", Offset: 0}: true, {Topic: "in", Offset: 1}: true}
	batch := decodeWhole(t, d, stagetest.Chunk("in", `{"id":1}`, "bad", "bad"))
	for i, skipped := range []bool{true, true, false} {
		stagetest.Equal(t, "skipped", deadletter.IsSkip(batch.Err(i)), skipped)
		stagetest.Equal(t, "kept", batch.Original(i) != nil, skipped)
	}
}

func TestASplitKeepsRoutesErrorsAndOffsets(t *testing.T) {
	d := stagetest.New(t, mirrored).Decoder()
	large := strings.NewReplacer(
		`"int32","optional":true`, `"string","optional":true`,
		`"note":1`, `"note":"`+strings.Repeat("x", decode.LargeBatch)+`"`,
	).Replace(stagetest.Described("a", "id", "note"))
	keyless := stagetest.Described("c", "id")
	chunk := stagetest.Chunk("in", keyless, large, stagetest.Described("b", "id"), keyless)
	chunk.End.Offset = 9
	releases := 0
	chunk.Release = func() { releases++ }
	routed, _, err := d.NewRouter().Route(t.Context(), chunk)
	stagetest.Must(t, err)

	first, rest := d.Decode(routed)
	stagetest.Equal(t, "releases after the first part", releases, 0)
	second, rest := d.Decode(rest)
	stagetest.Equal(t, "releases", releases, 1)
	stagetest.Equal(t, "rest", rest, nil)
	stagetest.Equal(t, "ends", []int64{first.End.Offset, second.End.Offset}, []int64{2, 9})
	var outcomes []string
	for _, batch := range []*decode.Batch{first, second} {
		for i := range batch.Messages {
			if halt.OfTable(batch.Err(i)) {
				outcomes = append(outcomes, "halt")
				continue
			}
			stagetest.Must(t, batch.Err(i))
			outcomes = append(outcomes, batch.Route(i).Table().Name)
		}
	}
	stagetest.Equal(t, "outcomes", outcomes, []string{"halt", "a", "b", "halt"})
}

func TestRoutingStopsWhereAMirrorWouldRunAheadOfTheApplier(t *testing.T) {
	r := stagetest.New(t, mirrored)
	d := r.Decoder()
	d.Pipeline.AwaitsTables = true
	router := d.NewRouter()
	routed, rest, err := router.Route(t.Context(), stagetest.Chunk("in", stagetest.Described("a", "id"), stagetest.Described("b", "id")))
	stagetest.Must(t, err)
	stagetest.Equal(t, "end of the first part", routed.Chunk.End.Offset, 1)
	stagetest.Equal(t, "the second table", r.Catalog().Table("b"), nil)

	router.CaughtUp()
	routed, rest, err = router.Route(t.Context(), rest)
	stagetest.Must(t, err)
	stagetest.Equal(t, "rest", rest, nil)
	stagetest.Equal(t, "table", routed.Route(0).Table().Name, "b")
}

func TestEachMessageGetsItsPartInASourceTransaction(t *testing.T) {
	d := stagetest.New(t, stagetest.Table("")+stagetest.Pipeline("debezium", "table = \"t\"\ntransaction_topic = \"db.transaction\"")).Decoder()
	batch := decodeWhole(t, d, stagetest.Chunk("in",
		`{"op":"r","after":{"id":1}}`,
		`{"op":"c","after":{"id":2},"source":{"schema":"public","table":"t"},"transaction":{"id":"7:1","total_order":2}}`,
		`{"status":"END","id":"7:9","event_count":3,"data_collections":[{"data_collection":"public.t","event_count":3}]}`,
	))
	id := batch.Parts[1].Transaction
	if id == 0 {
		t.Fatal("the event is of no transaction")
	}
	stagetest.Equal(t, "parts", batch.Parts, []decode.Part{{}, {Transaction: id, Step: 2}, {Transaction: id, Step: 3, Ends: true}})
}
