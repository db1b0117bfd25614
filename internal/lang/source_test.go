package lang

import (
	"bytes"
	"encoding/json"
	"flag"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"text/template/parse"
	"unicode"
)

var update = flag.Bool("update", false, "write catalogues/en.json from the texts in the source")

func TestEveryTextInUseIsInTheEnglishCatalogue(t *testing.T) {
	used, listed := textsInUse(t), read("en")
	if *update {
		writeEnglish(t, used)
		return
	}
	for key, wordings := range used {
		if !maps.Equal(wordings, listed[key]) {
			t.Errorf("en.json lacks %q; run: go test ./internal/lang -run InUse -update", key)
		}
	}
	for key := range listed {
		if used[key] == nil {
			t.Errorf("nothing uses %q; run: go test ./internal/lang -run InUse -update", key)
		}
	}
}

// writeEnglish puts each text on a line of its own, which merges well.
func writeEnglish(t *testing.T, texts catalogue) {
	var lines []string
	for _, key := range slices.Sorted(maps.Keys(texts)) {
		value := quote(t, key)
		if one := texts[key]["one"]; one != "" {
			value = `{"one": ` + quote(t, one) + `, "other": ` + value + `}`
		}
		lines = append(lines, "  "+quote(t, key)+": "+value)
	}
	if err := os.WriteFile("catalogues/en.json", []byte("{\n"+strings.Join(lines, ",\n")+"\n}\n"), 0o644); err != nil {
		t.Fatal(err)
	}
}

func quote(t *testing.T, text string) string {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(text); err != nil {
		t.Fatal(err)
	}
	return strings.TrimSpace(out.String())
}

// sources gives the product's files with an extension, leaving out tests and examples.
func sources(t *testing.T, extension string) (paths []string) {
	const root = "../.."
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != root && (entry.Name()[0] == '.' || slices.Contains([]string{"testdata", "e2e", "bench", "examples"}, entry.Name())):
			return fs.SkipDir
		case filepath.Ext(path) == extension && !strings.HasSuffix(path, "_test.go"):
			paths = append(paths, path)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return paths
}

func textsInUse(t *testing.T) catalogue {
	used := catalogue{}
	for _, path := range sources(t, ".go") {
		used.addGo(t, path)
	}
	for _, path := range sources(t, ".html") {
		for _, tree := range templatesIn(t, path) {
			walk(tree.Root, used.addCommand)
		}
	}
	return used
}

// add takes a text, or its singular and plural.
func (c catalogue) add(wordings ...string) {
	key := wordings[len(wordings)-1]
	c[key] = forms{"other": key}
	if len(wordings) == 2 {
		c[key]["one"] = wordings[0]
	}
}

func (c catalogue) addGo(t *testing.T, path string) {
	positions := token.NewFileSet()
	file, err := parser.ParseFile(positions, path, nil, parser.SkipObjectResolution)
	if err != nil {
		t.Fatal(err)
	}
	ast.Inspect(file, func(node ast.Node) bool {
		call, ok := node.(*ast.CallExpr)
		if !ok || call.Ellipsis.IsValid() && file.Name.Name == "page" { // the templates' own T and N
			return true
		}
		var args []ast.Expr
		switch functionName(call, file.Name.Name) {
		case "lang.T":
			args = call.Args[:1]
		case "lang.N":
			args = call.Args[1:3]
		default:
			return true
		}
		var wordings []string
		for _, arg := range args {
			wordings = append(wordings, literal(t, positions, arg))
		}
		c.add(wordings...)
		return true
	})
}

func functionName(call *ast.CallExpr, inPackage string) string {
	switch f := call.Fun.(type) {
	case *ast.Ident:
		return inPackage + "." + f.Name
	case *ast.SelectorExpr:
		if from, ok := f.X.(*ast.Ident); ok {
			return from.Name + "." + f.Sel.Name
		}
	}
	return ""
}

func literal(t *testing.T, positions *token.FileSet, e ast.Expr) string {
	switch e := e.(type) {
	case *ast.BinaryExpr:
		return literal(t, positions, e.X) + literal(t, positions, e.Y)
	case *ast.BasicLit:
		if text, err := strconv.Unquote(e.Value); err == nil {
			return text
		}
	}
	t.Errorf("%s: a text must be a literal; give what varies as an argument, or use lang.Plain", positions.Position(e.Pos()))
	return ""
}

func templatesIn(t *testing.T, path string) map[string]*parse.Tree {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	trees, top := map[string]*parse.Tree{}, parse.New(path)
	top.Mode = parse.SkipFuncCheck
	if _, err := top.Parse(string(text), "", "", trees); err != nil {
		t.Fatal(err)
	}
	return trees
}

func walk(node parse.Node, visit func(parse.Node)) {
	visit(node)
	var children []parse.Node
	branch := func(b *parse.BranchNode) {
		children = append(children, b.Pipe, b.List)
		if b.ElseList != nil {
			children = append(children, b.ElseList)
		}
	}
	switch n := node.(type) {
	case *parse.ListNode:
		children = n.Nodes
	case *parse.ActionNode:
		children = append(children, n.Pipe)
	case *parse.TemplateNode:
		if n.Pipe != nil {
			children = append(children, n.Pipe)
		}
	case *parse.PipeNode:
		for _, command := range n.Cmds {
			children = append(children, command)
		}
	case *parse.CommandNode:
		children = n.Args
	case *parse.IfNode:
		branch(&n.BranchNode)
	case *parse.WithNode:
		branch(&n.BranchNode)
	case *parse.RangeNode:
		branch(&n.BranchNode)
	}
	for _, child := range children {
		walk(child, visit)
	}
}

func (c catalogue) addCommand(node parse.Node) {
	command, ok := node.(*parse.CommandNode)
	if !ok {
		return
	}
	var args []parse.Node
	switch command.Args[0].String() {
	case "T", "TLink", "TStrong":
		args = command.Args[1:2]
	case "N":
		args = command.Args[2:4]
	}
	var wordings []string
	for _, arg := range args {
		if text, ok := arg.(*parse.StringNode); ok {
			wordings = append(wordings, text.Text)
		}
	}
	if len(wordings) > 0 {
		c.add(wordings...)
	}
}

func TestNoTemplateHasWordsOfItsOwn(t *testing.T) {
	spoken := regexp.MustCompile(`(?:alt|aria-label|placeholder|title)="[^"\x00]*\pL`)
	tag := regexp.MustCompile(`<[^>]*>?|^[^<]*>|^( [a-z-]+(="[^"]*")?)+`) // the last two are parts of a tag that another template has
	for _, path := range sources(t, ".html") {
		for name, tree := range templatesIn(t, path) {
			var html string
			walk(tree.Root, func(node parse.Node) {
				switch n := node.(type) {
				case *parse.TextNode:
					html += string(n.Text)
				case *parse.ActionNode:
					html += "\x00"
				}
			})
			if words := tag.ReplaceAllString(html, ""); strings.ContainsFunc(words, unicode.IsLetter) || spoken.MatchString(html) {
				t.Errorf("%s: %q has words that no catalogue translates: %q %s", path, name, strings.Fields(words), spoken.FindString(html))
			}
		}
	}
}
