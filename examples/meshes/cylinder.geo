// The channel and cylinder of Schäfer and Turek (1996), in metres.
near = 0.006; far = 0.04;
Point(1) = {0, 0, 0, far}; Point(2) = {2.2, 0, 0, 1.5 * far};
Point(3) = {2.2, 0.41, 0, 1.5 * far}; Point(4) = {0, 0.41, 0, far};
Point(5) = {0.2, 0.2, 0}; Point(6) = {0.25, 0.2, 0, near}; Point(7) = {0.2, 0.25, 0, near};
Point(8) = {0.15, 0.2, 0, near}; Point(9) = {0.2, 0.15, 0, near};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 8}; Circle(7) = {8, 5, 9}; Circle(8) = {9, 5, 6};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5:8}; Plane Surface(1) = {1, 2};
Physical Curve("inlet", 1) = {4}; Physical Curve("outlet", 2) = {2};
Physical Curve("walls", 3) = {1, 3}; Physical Curve("cylinder", 4) = {5:8};
Physical Surface("fluid", 5) = {1};
// The vortices form in the near wake.
Field[1] = Box; Field[1].VIn = 0.016; Field[1].VOut = 1; Field[1].Thickness = 0.3;
Field[1].XMin = 0.2; Field[1].XMax = 0.5; Field[1].YMin = 0.12; Field[1].YMax = 0.28;
Background Field = 1;
Mesh.ElementOrder = 2;
