package source

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/ingestd/ingestd/internal/change"
)

func (r *fileReader) path(topic string) string {
	if filepath.IsAbs(topic) {
		return filepath.Clean(topic)
	}
	return filepath.Join(r.opts.Source.Dir, topic)
}

// list returns the files in the listed order, and those of one pattern by name.
// A file that is listed by name keeps that spelling and place whatever patterns
// match it, so that its topic does not depend on when it appeared.
func (r *fileReader) list(health *health) ([]*lineFile, error) {
	topics := map[string]string{} // by path
	for _, entry := range r.opts.Topics {
		if path := r.path(entry); !isPattern(entry) && topics[path] == "" {
			topics[path] = entry
		}
	}
	var files []*lineFile
	add := func(topic string) {
		files = append(files, &lineFile{path: r.path(topic), final: r.opts.Bounded, partition: change.Partition{Topic: topic}})
	}
	for _, entry := range r.opts.Topics {
		if !isPattern(entry) {
			if topics[r.path(entry)] == entry {
				add(entry)
			}
			continue
		}
		matches, err := r.expand("", pathElements(entry))
		if err != nil {
			return nil, err
		}
		if err := health.matched("file", entry, len(matches) > 0); err != nil {
			return nil, err
		}
		for _, topic := range matches {
			if path := r.path(topic); topics[path] == "" {
				topics[path] = topic
				add(topic)
			}
		}
	}
	return files, nil
}

// expand returns the regular files under dir that match a pattern's elements.
// Unlike filepath.Glob it keeps the pattern's spelling, gives no meaning to any
// character but the star, and reports a directory that it may not read.
func (r *fileReader) expand(dir string, elements []string) ([]string, error) {
	names := []string{elements[0]}
	if isPattern(elements[0]) {
		entries, err := os.ReadDir(r.path(dir + "."))
		if err != nil && !isAbsence(err) {
			return nil, err
		}
		names = nil
		for _, e := range entries {
			if matchStars(elements[0], e.Name()) {
				names = append(names, e.Name())
			}
		}
	}
	var topics []string
	for _, name := range names {
		if len(elements) > 1 {
			below, err := r.expand(dir+name+"/", elements[1:])
			if err != nil {
				return nil, err
			}
			topics = append(topics, below...)
			continue
		}
		info, err := os.Stat(r.path(dir + name))
		if err != nil && !isAbsence(err) {
			return nil, err
		}
		if err == nil && info.Mode().IsRegular() {
			topics = append(topics, dir+name)
		}
	}
	return topics, nil
}

func isAbsence(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}
