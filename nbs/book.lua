-- A Quarto filter. It fits the README to the top of the repository, marks what book.css lays out anew on a phone,
-- and keeps formulas readable without KaTeX.

local function gfm(block)
  return (pandoc.write(pandoc.Pandoc({ block }), "gfm", { wrap_text = "none" }):gsub("\n$", ""))
end

local readme = {
  -- Links lead to the notebooks in nbs/. They are written raw, or Quarto would point them at the site's pages.
  Link = function(link)
    if not link.target:match("^%a+:") and not link.target:match("^#") then
      return pandoc.RawInline("markdown", "[" .. gfm(pandoc.Plain(link.content)) .. "](nbs/" .. link.target .. ")")
    end
  end,
  Image = function(image)
    return pandoc.RawInline("markdown", "![" .. image.attributes["fig-alt"] .. "](" .. image.src .. ")")
  end,
  CodeBlock = function(code)
    return pandoc.RawBlock("markdown", "```" .. (code.classes[1] or "text") .. "\n" .. code.text .. "\n```\n")
  end,
  Pandoc = function(page)
    page.blocks:insert(1, pandoc.BlockQuote({ pandoc.Para(page.meta.description) }))
    return page
  end,
}

local mathml = {
  Math = function(formula)
    local html = pandoc.write(pandoc.Pandoc({ pandoc.Plain({ formula }) }), "html", { html_math_method = "mathml" })
    return pandoc.RawInline("html", html)
  end,
}

local PHONE = 36 -- characters across
local ONE_PANEL = 750 -- pixels

local phone = {
  -- A table whose longest words do not fit side by side is stacked, and each cell then shows its column's heading.
  Table = function(grid)
    local rows, longest, needed = pandoc.List(grid.head.rows):clone(), {}, 0
    for _, body in ipairs(grid.bodies) do
      rows:extend(body.body)
    end
    for _, row in ipairs(rows) do
      for column, cell in ipairs(row.cells) do
        for word in pandoc.utils.stringify(cell.contents):gmatch("%S+") do
          longest[column] = math.max(longest[column] or 0, utf8.len(word) or #word)
        end
        cell.attributes["data-heading"] = pandoc.utils.stringify((rows[1].cells[column] or cell).contents)
      end
    end
    for _, length in pairs(longest) do
      needed = needed + length + 2
    end
    if needed > PHONE then
      grid.classes:insert("stacked")
      return grid
    end
  end,
  Image = function(image)
    local _, bytes = pandoc.mediabag.fetch(image.src)
    if pandoc.image.size(bytes).width > ONE_PANEL then
      return pandoc.Span(image, { class = "panels" })
    end
  end,
}

if not quarto.doc.is_format("html:js") then
  return { readme }
end
local katex = io.open(quarto.project.directory .. "/katex/katex.min.js")
return { phone, katex and katex:close() and {} or mathml }
