-- A Quarto filter: it fits the README to the top of the repository, and keeps formulas readable without KaTeX.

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

if not quarto.doc.is_format("html:js") then
  return { readme }
end
local katex = io.open(quarto.project.directory .. "/katex/katex.min.js")
return { katex and katex:close() and {} or mathml }
