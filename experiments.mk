# The paper's experiments (docs/paper.md). Finished runs are skipped, so a target resumes.
PRESET ?= full
STUDIES := logistic species quartic pima rates tightness convex inexact bias \
	stochastic splitting random_batch
REPRODUCE = $(BIN)/wpcg reproduce --preset "$(PRESET)" --output-dir "$(OUTPUT_DIR)"

.PHONY: reproduce $(STUDIES:%=reproduce-%) report

reproduce: $(VENV)/.with-bench ## Regenerate the paper, with verdicts; PRESET=quick is a smoke run
	$(REPRODUCE) $(ARGS)

reproduce-STUDY: ## One study of it, such as reproduce-species
	@echo "Choose from: $(STUDIES:%=reproduce-%)"

$(STUDIES:%=reproduce-%): reproduce-%: $(VENV)/.with-bench
	$(REPRODUCE) $* $(ARGS)

report: $(VENV)/.installed ## Redraw outputs/report from the stored runs
	$(BIN)/wpcg report "$(OUTPUT_DIR)"
